package cache

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/hearsay-cache/hearsay/node"
)

const (
	hashedKeyMarker = "sha256:"
	hashedKeySize   = len(hashedKeyMarker) + 2*sha256.Size
)

// storedKey returns the storage's name for key. A key that looks like a hashed
// one is hashed too, so that it cannot pass for a long key.
func (o *Options) storedKey(key string) string {
	tooLong := len(o.Prefix)+len(key) > cmp.Or(o.HashKeysOver, node.MaxKeySize)
	looksHashed := len(key) == hashedKeySize && strings.HasPrefix(key, hashedKeyMarker)
	if tooLong || looksHashed {
		sum := sha256.Sum256([]byte(key))
		return o.Prefix + hashedKeyMarker + hex.EncodeToString(sum[:])
	}
	return o.Prefix + key
}
