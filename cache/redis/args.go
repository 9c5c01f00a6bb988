package redis

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/hearsay-cache/hearsay/node"
)

// newID returns a version, a lease's name or an epoch. It is never 0.
func newID() uint64 { return rand.Uint64() | 1 }

// millis rounds d away from zero, so that a short TTL does not become none.
func millis(d time.Duration) int64 {
	ms := d.Milliseconds()
	switch rest := d % time.Millisecond; {
	case rest > 0:
		ms++
	case rest < 0:
		ms--
	}
	return ms
}

func duration(ms int64) time.Duration {
	if ms > node.Forever.Milliseconds() {
		return node.Forever
	}
	return time.Duration(ms) * time.Millisecond
}

func withStrings(args []any, values []string) []any {
	for _, value := range values {
		args = append(args, value)
	}
	return args
}

func checkSize(what string, size, most int) error {
	if size == 0 || size > most {
		return invalid("%s has %d bytes; it must have from 1 to %d", what, size, most)
	}
	return nil
}

func checkKeys(cache string, keys ...string) error {
	err := checkSize("the cache's name", len(cache), node.MaxCacheNameSize)
	for i := 0; err == nil && i < len(keys); i++ {
		err = checkSize("a key", len(keys[i]), node.MaxKeySize)
	}
	return err
}

func checkTags(tags []string) (err error) {
	for i := 0; err == nil && i < len(tags); i++ {
		err = checkSize("a tag", len(tags[i]), node.MaxTagSize)
	}
	return err
}

// checkRecord checks what describes an object or a mark.
func checkRecord(grace time.Duration, tags []string, url string) error {
	switch {
	case grace < 0:
		return invalid("the grace is negative")
	case len(tags) > node.MaxTags:
		return invalid("there are %d tags; the most is %d", len(tags), node.MaxTags)
	case url != "":
		return errNoURLs()
	}
	return checkTags(tags)
}

func errNoURLs() error { return invalid("the Redis storage has no URLs; use a tag") }

var errMalformedReply = errors.New("hearsay: redis: malformed reply")
