package field

import (
	"net/http"
	"slices"
	"strings"

	"github.com/dunglas/httpsfv"
)

// Tags returns the tags in Surrogate-Key (separated by spaces), Cache-Tag (by
// commas) and xkey (by either).
func Tags(h http.Header) []string {
	var tags []string
	for _, source := range [...]struct{ name, separators string }{
		{"Surrogate-Key", " \t"}, {"Cache-Tag", ","}, {"Xkey", " \t,"},
	} {
		for _, line := range h[source.name] {
			for tag := range strings.FieldsFuncSeq(line, func(r rune) bool { return strings.ContainsRune(source.separators, r) }) {
				tags = append(tags, trim(tag))
			}
		}
	}
	return slices.DeleteFunc(tags, func(tag string) bool { return tag == "" })
}

// Groups parses Cache-Groups or Cache-Group-Invalidation (RFC 9875), each a
// structured list of strings. A malformed field names no group.
func Groups(lines []string) []string {
	if len(lines) == 0 {
		return nil
	}
	list, err := httpsfv.UnmarshalList(lines)
	if err != nil {
		return nil
	}
	var groups []string
	for _, member := range list {
		item, _ := member.(httpsfv.Item)
		if group, _ := item.Value.(string); group != "" {
			groups = append(groups, group)
		}
	}
	return groups
}
