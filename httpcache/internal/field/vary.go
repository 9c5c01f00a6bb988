package field

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
)

// maxSelecting is the longest selecting value that is kept as it is.
const maxSelecting = 256

// Selecting returns the form in which a request field that Vary names is stored
// and compared (RFC 9111, section 4.1). It is empty only if the field is
// absent. Credentials and long values become digests.
func Selecting(name string, lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	var value string
	switch name {
	case "Cookie":
		return digest(strings.Join(lines, "; "))
	case "Authorization":
		return digest(strings.Join(lines, ", "))
	case "User-Agent", "Referer", "Origin": // Not lists: a space after a comma is data.
		value = strings.Join(lines, ", ")
	case "Accept-Encoding", "Accept-Language", "Accept-Charset": // Weights rank these, not order.
		members := slices.Collect(Members(lines))
		for i, member := range members {
			members[i] = weighted(member)
		}
		slices.Sort(members)
		value = strings.Join(slices.Compact(members), ",")
	default:
		value = strings.Join(slices.Collect(Members(lines)), ",")
	}
	if len(value) > maxSelecting {
		return digest(value)
	}
	return "=" + value
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return "#" + hex.EncodeToString(sum[:])
}

// weighted returns the one spelling of a case-insensitive member with an optional weight.
func weighted(member string) string {
	name, q, ok := cutWeight(member)
	switch {
	case !ok:
		return member
	case q == 1:
		return strings.ToLower(name)
	}
	return strings.ToLower(name) + ";q=" + strconv.FormatFloat(q, 'f', -1, 64)
}

func cutWeight(member string) (name string, q float64, ok bool) {
	name, parameter, found := strings.Cut(member, ";")
	if !found {
		return name, 1, true
	}
	key, value, _ := strings.Cut(trim(parameter), "=")
	q, err := strconv.ParseFloat(value, 64)
	return trim(name), q, err == nil && (key == "q" || key == "Q") && q >= 0 && q <= 1
}

// AcceptsGzip reports whether an Accept-Encoding field allows gzip. Without the
// field it does not: many clients that send none cannot decode it.
func AcceptsGzip(lines []string) bool {
	wildcard := false
	for member := range Members(lines) {
		name, q, ok := cutWeight(member)
		if strings.EqualFold(name, "gzip") || strings.EqualFold(name, "x-gzip") {
			return ok && q > 0
		}
		if name == "*" {
			wildcard = ok && q > 0
		}
	}
	return wildcard
}
