package store

import (
	"encoding/binary"
	"hash/maphash"

	"github.com/hearsay-cache/hearsay/internal/object"
)

// aliases is an object's tags and URL, each as two bytes of length and then the alias.
type aliases []byte

// alias is a tag or URL: a byte of its kind, and then its text.
type alias []byte

func (a alias) kind() object.Kind { return object.Kind(a[0]) }

func newAlias(dst []byte, kind object.Kind, text string) alias {
	return append(append(dst, byte(kind)), text...)
}

func packAliases(tags []string, url string) aliases {
	if len(tags) == 0 && url == "" {
		return nil
	}
	size := 3 + len(url)
	for _, tag := range tags {
		size += 3 + len(tag)
	}
	packed := make([]byte, 0, size)
	add := func(kind object.Kind, text string) {
		packed = newAlias(binary.LittleEndian.AppendUint16(packed, uint16(1+len(text))), kind, text)
	}
	for _, tag := range tags {
		add(object.ByTag, tag)
	}
	if url != "" {
		add(object.ByURL, url)
	}
	return packed
}

func (a aliases) all(yield func(int, alias) bool) {
	for i := 0; len(a) > 0; i++ {
		end := 2 + int(binary.LittleEndian.Uint16(a))
		if !yield(i, alias(a[2:end])) {
			return
		}
		a = a[end:]
	}
}

func (a aliases) count() (n int) {
	for range a.all {
		n++
	}
	return n
}

func (a aliases) unpack() (tags []string, url string) {
	for _, alias := range a.all {
		if alias.kind() == object.ByURL {
			url = string(alias[1:])
		} else {
			tags = append(tags, string(alias[1:]))
		}
	}
	return tags, url
}

func (s *Store) aliasHash(a alias) uint64 { return maphash.Bytes(s.seed, a) }

// posting says that some object with this hash may have an alias with that one.
func posting(aliasHash uint64, objectHash uint32) uint64 {
	return aliasHash>>32<<32 | uint64(objectHash)
}
