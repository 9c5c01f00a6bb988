package cache

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/hearsay-cache/hearsay/node"
)

// A mark's data is its kind in one byte. That of an error goes on with a count
// in one byte, that many 8-byte fingerprints, and the message. Marks travel
// between releases: the kinds keep their values, and unknown ones mean nothing.
const (
	markAbsent    = 'a' // The source has no such key.
	markError     = 'e' // The loader failed.
	markResurrect = 'r' // The refresh failed: serve the stale value.
	markNothing   = '-' // The mark was stored only to drop the object.

	maxFingerprints = 16
)

type mark struct {
	kind byte
	err  error // what a reader is told, for an absence or an error
}

// RememberedError is a loader's error, served again from the cache. Since it
// may have come from another process, the original is gone: errors.As does not
// find it, and errors.Is compares with the type and text of each error that it wrapped.
type RememberedError struct {
	message      string
	fingerprints []uint64
}

// Error returns the original's message, cut to fit a mark.
func (e *RememberedError) Error() string { return e.message }

// Is reports whether the original wrapped an error of target's type and text.
func (e *RememberedError) Is(target error) bool {
	return slices.Contains(e.fingerprints, fingerprint(target))
}

func fingerprint(err error) uint64 { return xxhash.Sum64String(fmt.Sprintf("%T %v", err, err)) }

func errorMark(err error) []byte {
	data := []byte{markError, 0}
	for queue := []error{err}; len(queue) > 0 && data[1] < maxFingerprints; queue = queue[1:] {
		if queue[0] == nil {
			continue
		}
		data = binary.BigEndian.AppendUint64(data, fingerprint(queue[0]))
		data[1]++
		switch wrapper := queue[0].(type) { //nolint:errorlint // This walks the chain itself.
		case interface{ Unwrap() error }:
			queue = append(queue, wrapper.Unwrap())
		case interface{ Unwrap() []error }:
			queue = append(queue, wrapper.Unwrap()...)
		}
	}
	message := err.Error()
	if room := node.MaxMarkSize - len(data); len(message) > room {
		message = strings.ToValidUTF8(message[:room], "")
	}
	return append(data, message...)
}

func parseMark(data []byte) mark {
	if len(data) == 0 {
		return mark{}
	}
	switch data[0] {
	case markAbsent:
		return mark{kind: markAbsent, err: ErrNotFound}
	case markResurrect:
		return mark{kind: markResurrect}
	case markError:
		if len(data) < 2 || len(data) < 2+8*int(data[1]) {
			return mark{}
		}
		err, rest := &RememberedError{}, data[2:]
		for range data[1] {
			err.fingerprints = append(err.fingerprints, binary.BigEndian.Uint64(rest))
			rest = rest[8:]
		}
		err.message = string(rest)
		return mark{kind: markError, err: err}
	default:
		return mark{}
	}
}
