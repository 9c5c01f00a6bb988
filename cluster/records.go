package cluster

import (
	"context"
	"slices"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
	"github.com/hearsay-cache/hearsay/internal/object"
	"github.com/hearsay-cache/hearsay/store"
)

// recordsPerLock is how many records of one call are made under one hold of the lock.
const recordsPerLock = 128

// Position is a point in this node's writes that a peer can have reached.
type Position struct {
	seq  uint64 // In its log.
	push uint64 // In its outbox; 0 if no value is waited for.
}

func (c *Cluster) position(withValues bool) Position {
	p := Position{seq: c.journal.Applied(c.self.ID)}
	if withValues {
		p.push = c.outbox.Last()
	}
	return p
}

func (p *peer) reached(at Position) bool { return p.acked.seq >= at.seq && p.acked.push >= at.push }

// Set commits a draft as a write, and shares it. If it fails it has done nothing.
func (c *Cluster) Set(draft *store.Draft, cache, key string) (Position, error) {
	put := store.Put{Write: true, Place: c.Place(cache, key)}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state == wire.Leaving {
		draft.Discard()
		return Position{}, object.ErrClosed
	}
	if err := draft.Commit(put); err != nil {
		return Position{}, err
	}
	c.record(wire.Record{Target: object.Target{Kind: object.ByKey, Cache: cache, Name: key}})
	c.enqueue(cache, key, false)
	return c.position(true), nil
}

// Invalidate applies targets that passed Check, and shares them.
func (c *Cluster) Invalidate(targets []object.Target) (at Position, err error) {
	for batch := range slices.Chunk(targets, recordsPerLock) {
		c.mu.Lock()
		if c.state == wire.Leaving {
			c.mu.Unlock()
			return at, object.ErrClosed
		}
		for _, t := range batch {
			c.store.Invalidate(t)
			c.record(wire.Record{Target: t})
		}
		at = c.position(false)
		c.wakeLinks()
		c.mu.Unlock()
	}
	return at, nil
}

// Loaded shares the result of a load, an object or a mark. It makes no record:
// a load replaces nothing that is wrong.
func (c *Cluster) Loaded(cache, key string, mark bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.enqueue(cache, key, mark)
}

// record adds to this node's log what has just been applied.
func (c *Cluster) record(r wire.Record) {
	c.scratch = r.Append(c.scratch[:0])
	c.journal.Append(c.self.ID, r, c.scratch)
}

// enqueue puts a key in the outbox, which all links read. It holds no values:
// each link reads those from the store when it gets that far.
func (c *Cluster) enqueue(cache, key string, mark bool) {
	if len(c.links) == 0 {
		return
	}
	var flag byte
	if mark {
		flag = 1
	}
	c.scratch = append(append(append(c.scratch[:0], flag, byte(len(cache))), cache...), key...)
	c.outbox.Append(c.scratch, 0)
	for _, most := budget(c.store.Limit()); c.outbox.Bytes() > most; {
		c.outbox.DropOldest()
	}
	c.wakeLinks()
}

func decodePush(entry []byte) (key wire.Key, mark bool) {
	names := string(entry[2:])
	return wire.Key{Cache: names[:entry[1]], Key: names[entry[1]:]}, entry[0] == 1
}

func (c *Cluster) trimOutbox() {
	done := c.outbox.Last()
	for _, l := range c.links {
		done = min(done, l.pushed)
	}
	c.outbox.DropThrough(done)
}

func (c *Cluster) wakeLinks() {
	for _, l := range c.links {
		l.wake.send()
	}
}

// applyRun applies those of an origin's records that are next. The drop of a
// key in replaced is left to the caller, who has its new value: so readers see
// no gap between the two, and the key keeps its place in the LRU tables.
func (c *Cluster) applyRun(run wire.Run, replaced map[wire.Key]bool) {
	next := c.journal.Applied(run.Origin) + 1
	if run.Origin == c.self.ID || run.Seq > next {
		return
	}
	for seq, rest := run.Seq, run.Records; len(rest) > 0; seq++ {
		var encoded []byte
		if encoded, rest, _ = wire.Cut(rest); seq < next {
			continue
		}
		r := wire.DecodeRecord(encoded)
		key := wire.Key{Cache: r.Target.Cache, Key: r.Target.Name}
		if _, coming := replaced[key]; coming && r.Target.Kind == object.ByKey && !r.Target.Soft {
			replaced[key] = true
		} else if len(r.Retire) == 0 {
			c.store.Invalidate(r.Target)
		}
		if c.journal.Append(run.Origin, r, encoded) {
			c.dropEverything("it had not applied all records of a node that stopped long ago")
		}
	}
	c.applied(run.Origin)
}

// applied follows progress in an origin's log.
func (c *Cluster) applied(origin uint64) {
	// The origin may be waiting for this, also if it came by another way.
	if l := c.linkTo(origin); l != nil {
		l.ack.Seq = c.journal.Applied(origin)
		l.wake.send()
	}
	if c.warmup.running {
		c.progress()
	}
}

// Await waits until every member that is live now has reached a position, or
// ctx ends, and returns who has applied its records and who has not. One that is
// seen to stop for good before it confirms is in neither list; one that only
// fails to answer is pending.
func (c *Cluster) Await(ctx context.Context, at Position) (confirmed, pending []string) {
	// A node that has only just started waits for those that it is yet to meet as well.
	var peers []*peer
	met := c.until(ctx, func() bool {
		for _, p := range c.peers {
			if p.live() && !slices.Contains(peers, p) {
				peers = append(peers, p)
			}
		}
		return c.warmup.met
	})
	c.until(ctx, func() bool {
		return !slices.ContainsFunc(peers, func(p *peer) bool { return p.live() && !p.reached(at) })
	})

	c.mu.Lock()
	defer c.mu.Unlock()
	// Names may repeat, as on one host or during a replacement.
	peers = slices.DeleteFunc(peers, func(p *peer) bool { return p.acked.seq < at.seq && !p.gone.IsZero() })
	uses := map[string]int{c.self.Name: 1}
	for _, p := range peers {
		uses[p.name]++
	}
	label := func(name, address string) string {
		if uses[name] > 1 {
			return name + "@" + address
		}
		return name
	}
	confirmed, pending = []string{label(c.self.Name, c.self.Address)}, []string{}
	for _, p := range peers {
		if p.acked.seq >= at.seq {
			confirmed = append(confirmed, label(p.name, p.address))
		} else {
			pending = append(pending, label(p.name, p.address))
		}
	}
	if !met {
		pending = append(pending, "(members not met yet)")
	}
	slices.Sort(confirmed)
	slices.Sort(pending)
	return confirmed, pending
}
