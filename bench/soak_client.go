package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/hearsay-cache/hearsay/internal/testbed"
	"github.com/hearsay-cache/hearsay/node"
)

const (
	keysPerTag = 8
	// soakMeanSize is about the mean size of soakValue.
	soakMeanSize = 14 << 10
	// expirySlack is how much a lifetime may stretch on its way to a peer.
	expirySlack = 10 * time.Second
)

// version is a value that was written, and that some server may still serve.
type version struct {
	serial uint64
	// origin is the server that took the write. Once confirmed, all have it.
	origin    *testbed.Server
	confirmed bool
	expires   time.Time
}

// history is the versions of one key that may be served.
type history []version

// supersede records that every member confirmed a write or purge made on s.
// That replaces what s is known to have had. An unconfirmed write made
// elsewhere may not have reached s by then, and so may rightly survive.
func (h history) supersede(s *testbed.Server) history {
	return slices.DeleteFunc(h, func(v version) bool { return v.confirmed || v.origin == s })
}

func (h history) expire(now time.Time) history {
	return slices.DeleteFunc(h, func(v version) bool { return now.After(v.expires) })
}

func (h history) check(key string, value []byte) error {
	if len(value) < 8 {
		return fmt.Errorf("%s has a value of %d bytes, which was never written", key, len(value))
	}
	serial := binary.BigEndian.Uint64(value)
	if !bytes.Equal(value, soakValue(key, serial)) {
		return fmt.Errorf("%s has the wrong bytes", key)
	}
	if !slices.ContainsFunc(h, func(v version) bool { return v.serial == serial }) {
		return fmt.Errorf("%s has version %d, which was replaced or purged with confirmation, or has expired", key, serial)
	}
	return nil
}

// soakValue is the serial number, and 100 B to 100 KB that follow from it.
func soakValue(key string, serial uint64) []byte {
	seed := fmt.Sprint(key, "/", serial)
	size := 100 * math.Pow(1000, float64(xxhash.Sum64String(seed)%1000)/1000)
	return append(binary.BigEndian.AppendUint64(nil, serial), testbed.Value(seed, int(size))...)
}

// soakClient makes one request at a time on keys and tags that are its alone,
// so it knows what each key may hold.
type soakClient struct {
	*soakRun
	id     int
	random *rand.Rand
	keys   []history
	serial uint64
}

func newSoakClient(run *soakRun, id int) *soakClient {
	// Together the keys are four times the limit, so the nodes keep evicting.
	tags := 4 * int(run.limit) / (soakClients * soakMeanSize * keysPerTag)
	return &soakClient{soakRun: run, id: id, random: rand.New(rand.NewPCG(uint64(id), 1)), keys: make([]history, tags*keysPerTag)}
}

func (c *soakClient) key(i int) string { return fmt.Sprintf("client-%d/key-%d", c.id, i) }
func (c *soakClient) tag(i int) string { return fmt.Sprintf("client-%d/tag-%d", c.id, i/keysPerTag) }

func (c *soakClient) run(ctx context.Context) error {
	for {
		if err := c.step(ctx); errors.Is(err, testbed.ErrUnconfirmed) {
			c.unconfirmed.Add(1)
		} else if err != nil {
			return err
		}
		c.answered.Add(1)
	}
}

func (c *soakClient) step(ctx context.Context) error {
	c.mu.RLock()
	defer c.mu.RUnlock()
	s := c.rotation[c.random.IntN(len(c.rotation))]
	i := int(float64(len(c.keys)) * math.Pow(c.random.Float64(), 3))
	switch dice := c.random.IntN(200); {
	case dice < 150:
		return c.read(ctx, s, i)
	case dice < 196:
		return c.write(ctx, s, i, dice < 160)
	case dice < 199:
		return c.purged(ctx, s, i, 1, s.Delete(ctx, c.key(i)))
	default:
		_, err := s.InvalidateTag(ctx, c.tag(i))
		return c.purged(ctx, s, i-i%keysPerTag, keysPerTag, err)
	}
}

func (c *soakClient) read(ctx context.Context, s *testbed.Server, i int) error {
	c.keys[i] = c.keys[i].expire(time.Now())
	value, err := s.Get(ctx, c.key(i))
	if errors.Is(err, node.ErrMiss) {
		return nil
	}
	if err == nil {
		c.hits.Add(1)
		err = c.keys[i].check(c.key(i), value)
	}
	return s.Explain(err)
}

func (c *soakClient) write(ctx context.Context, s *testbed.Server, i int, wait bool) error {
	c.serial++
	ttl := time.Duration(5+c.random.IntN(300)) * time.Second
	err := s.Set(ctx, c.key(i), soakValue(c.key(i), c.serial), node.SetOptions{TTL: ttl, Tags: []string{c.tag(i)}, Wait: wait})
	confirmed := wait && err == nil
	if confirmed {
		c.keys[i] = c.keys[i].supersede(s)
	}
	c.keys[i] = append(c.keys[i], version{c.serial, s, confirmed, time.Now().Add(ttl + expirySlack)})
	return err
}

// purged follows up a purge of count keys from first by reading them on every server.
func (c *soakClient) purged(ctx context.Context, s *testbed.Server, first, count int, err error) error {
	if err != nil {
		return err
	}
	c.purges.Add(1)
	for i := first; i < first+count; i++ {
		c.keys[i] = c.keys[i].supersede(s)
		for _, reader := range c.rotation {
			if err := c.read(ctx, reader, i); err != nil {
				return err
			}
		}
	}
	return nil
}
