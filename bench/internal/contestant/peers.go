package contestant

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/VictoriaMetrics/fastcache"
	"github.com/allegro/bigcache/v3"
	"github.com/dgraph-io/ristretto/v2"
	lru "github.com/hashicorp/golang-lru"
	"github.com/maypok86/otter/v2"
)

type otterCache struct{ *otter.Cache[string, []byte] }

func openOtter(spec Spec) (Cache, error) {
	opts := &otter.Options[string, []byte]{
		MaximumSize:      spec.Objects,
		ExpiryCalculator: otter.ExpiryWriting[string, []byte](TTL),
	}
	if spec.Objects == 0 {
		opts.MaximumWeight = uint64(spec.Bytes)
		opts.Weigher = func(key string, value []byte) uint32 { return uint32(len(key) + len(value)) }
	}
	if spec.Synchronous {
		opts.Executor = func(task func()) { task() }
	}
	c, err := otter.New(opts)
	return otterCache{c}, err
}

func (c otterCache) Get(key Key, _ []byte) ([]byte, bool) { return c.GetIfPresent(key.String) }
func (c otterCache) Set(key Key, value []byte) bool {
	c.Cache.Set(key.String, bytes.Clone(value))
	return true
}
func (c otterCache) Load(key Key, value []byte) { c.Set(key, value) }
func (c otterCache) Settle()                    { c.CleanUp() }
func (c otterCache) Close() error               { c.StopAllGoroutines(); return nil }

type ristrettoCache struct {
	*ristretto.Cache[string, []byte]
	synchronous bool
}

func openRistretto(spec Spec) (Cache, error) {
	c, err := ristretto.NewCache(&ristretto.Config[string, []byte]{
		NumCounters: 10 * int64(spec.entries()),
		MaxCost:     spec.Bytes,
		BufferItems: 64,
	})
	return ristrettoCache{c, spec.Synchronous}, err
}

func (c ristrettoCache) Get(key Key, _ []byte) ([]byte, bool) { return c.Cache.Get(key.String) }
func (c ristrettoCache) Set(key Key, value []byte) bool {
	accepted := c.SetWithTTL(key.String, bytes.Clone(value), int64(len(key.String)+len(value)), TTL)
	if c.synchronous {
		c.Wait()
	}
	return accepted
}

func (c ristrettoCache) Load(key Key, value []byte) {
	for !c.Set(key, value) {
		c.Wait()
	}
}
func (c ristrettoCache) Settle()      { c.Wait() }
func (c ristrettoCache) Close() error { c.Cache.Close(); return nil }

// bigcacheHeader is what bigcache stores with each entry. A hint without it makes every shard grow once.
const bigcacheHeader = 20

type bigCache struct{ *bigcache.BigCache }

func openBigcache(spec Spec) (Cache, error) {
	// Each shard gets an equal part of the limit, so with few entries, fewer
	// shards than the usual 1,024 waste less of it.
	shards := 1024
	for shards > 1 && spec.entries()/shards < 128 {
		shards /= 2
	}
	c, err := bigcache.New(context.Background(), bigcache.Config{
		Shards:             shards,
		LifeWindow:         TTL,
		CleanWindow:        5 * time.Minute,
		MaxEntriesInWindow: spec.entries(),
		MaxEntrySize:       spec.EntrySize + bigcacheHeader,
		HardMaxCacheSize:   int(max(spec.Bytes>>20, 1)),
	})
	return bigCache{c}, err
}

func (c bigCache) Get(key Key, _ []byte) ([]byte, bool) {
	value, err := c.BigCache.Get(key.String)
	if err != nil && !errors.Is(err, bigcache.ErrEntryNotFound) {
		panic(err)
	}
	return value, err == nil
}
func (c bigCache) Set(key Key, value []byte) bool { return c.BigCache.Set(key.String, value) == nil }
func (c bigCache) Load(key Key, value []byte)     { must(c.BigCache.Set(key.String, value)) }
func (c bigCache) Settle()                        {}

type fastCache struct {
	*fastcache.Cache
	chunked bool
}

func openFastcache(spec Spec) Cache { return fastCache{fastcache.New(int(spec.Bytes)), spec.Chunked} }

func (c fastCache) Get(key Key, buf []byte) ([]byte, bool) {
	if c.chunked {
		value := c.GetBig(buf[:0], key.Bytes)
		return value, len(value) > 0
	}
	return c.HasGet(buf[:0], key.Bytes)
}

func (c fastCache) Set(key Key, value []byte) bool {
	if c.chunked {
		c.SetBig(key.Bytes, value)
	} else {
		c.Cache.Set(key.Bytes, value)
	}
	return true
}
func (c fastCache) Load(key Key, value []byte) { c.Set(key, value) }
func (c fastCache) Settle()                    {}
func (c fastCache) Close() error               { c.Reset(); return nil }

// lruCache is the textbook policy, as a yardstick for hit ratios.
type lruCache struct{ *lru.Cache }

func openLRU(spec Spec) (Cache, error) {
	c, err := lru.New(spec.Objects)
	return lruCache{c}, err
}

func (c lruCache) Get(key Key, _ []byte) ([]byte, bool) {
	stored, _ := c.Cache.Get(key.String)
	value, ok := stored.([]byte)
	return value, ok
}
func (c lruCache) Set(key Key, value []byte) bool { c.Add(key.String, bytes.Clone(value)); return true }
func (c lruCache) Load(key Key, value []byte)     { c.Set(key, value) }
func (c lruCache) Settle()                        {}
func (c lruCache) Close() error                   { return nil }
