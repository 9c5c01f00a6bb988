// Package contestant puts Hearsay and its peers behind one interface.
//
// Every contestant owns the bytes that it holds, so the ones that keep the
// caller's slice are given a copy. Every one that can expire entries does.
package contestant

import (
	"cmp"
	"fmt"
	"time"
)

// TTL is the lifetime of every entry: longer than any run.
const TTL = time.Hour

// The contestants' names.
const (
	Hearsay    = "hearsay"
	HearsayLRU = "hearsay-lru"
	Otter      = "otter"
	Ristretto  = "ristretto"
	Bigcache   = "bigcache"
	Fastcache  = "fastcache"
	Redis      = "redis"
	LRU        = "lru"
)

// Key is one key in both forms, so that no contestant pays for a conversion.
// String may be kept; Bytes may not.
type Key struct {
	String string
	Bytes  []byte
}

// Cache is a contestant. Get and Set are safe for concurrent use. An error
// other than a miss or a refused write spoils the measurement, and panics.
type Cache interface {
	// Get returns the key's value, in buf if the contestant can use it.
	Get(key Key, buf []byte) (value []byte, ok bool)
	// Set reports whether the contestant accepted the write.
	Set(key Key, value []byte) bool
	// Load is a Set that is never dropped for haste, and may take effect as late as Settle.
	Load(key Key, value []byte)
	// Settle finishes all deferred work.
	Settle()
	Close() error
}

// Spec says which contestant to open, and how large.
type Spec struct {
	Name string
	// Bytes is the limit, unless Objects is set.
	Bytes   int64
	Objects int
	// EntrySize is the usual size of a key and value, for peers that want sizing hints.
	EntrySize int
	// Expected is how many entries there will be, if that is fewer than fit.
	Expected int
	// Chunked says that values may reach 64 KiB, for which fastcache has other calls.
	Chunked bool
	// Synchronous makes each write finish its eviction before it returns, as
	// it would at a real request rate. Hit ratios depend on it.
	Synchronous bool
}

// entries is about how many entries a full cache has.
func (s Spec) entries() int { return cmp.Or(s.Expected, int(s.Bytes)/s.EntrySize) }

// Open opens a contestant.
func Open(spec Spec) (Cache, error) {
	switch spec.Name {
	case Hearsay, HearsayLRU:
		return OpenNode(spec.Config())
	case Otter:
		return openOtter(spec)
	case Ristretto:
		return openRistretto(spec)
	case Bigcache:
		return openBigcache(spec)
	case Fastcache:
		return openFastcache(spec), nil
	case Redis:
		return openRedis(spec)
	case LRU:
		return openLRU(spec)
	}
	return nil, fmt.Errorf("no contestant is named %q", spec.Name)
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
