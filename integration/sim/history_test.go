package sim

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// moment orders everything in a history, also what happens at the same fake time.
type moment int

// value is something that was written or loaded.
type value struct {
	id         int
	cache, key string
	tags       []string
	url        string
	// settled is when its Set returned, or its loader read the source. An
	// invalidation that starts later replaces it. 0 until then.
	settled moment
	expires time.Time // Zero if that is unknown or never.
}

// change is a write or an invalidation.
type change struct {
	cache, key, tag, url string
	all, soft            bool
	started              moment
	// since is from when it must hold, on the nodes that are known to have applied it.
	since map[*process]moment
	// everywhere is from when it must hold on any node; 0 until the network has healed.
	everywhere moment
}

func (c *change) hits(v *value) bool {
	named := c.all || c.key == v.key || c.tag != "" && slices.Contains(v.tags, c.tag) || c.url != "" && c.url == v.url
	return named && (c.cache == "" || c.cache == v.cache) && v.settled != 0 && v.settled < c.started
}

// read is a value that was served.
type read struct {
	node       *process
	started    moment
	at         time.Time
	cache, key string
	id         int
	stale      bool
}

// history records what happened. It is safe for concurrent use.
type history struct {
	mu         sync.Mutex
	clock      moment
	values     []*value
	changes    []*change
	reads      []read
	violations []string
}

func (h *history) now() moment {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.clock++
	return h.clock
}

// at runs f under the lock, with the next moment.
func (h *history) at(f func(moment)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.clock++
	f(h.clock)
}

func (h *history) newValue(v value) *value {
	h.at(func(moment) { v.id, h.values = len(h.values), append(h.values, &v) })
	return &v
}

func (h *history) begin(c change) *change {
	c.since = make(map[*process]moment)
	h.at(func(now moment) { c.started, h.changes = now, append(h.changes, &c) })
	return &c
}

func (h *history) served(r read) { h.at(func(moment) { h.reads = append(h.reads, r) }) }

func (h *history) violate(format string, args ...any) {
	h.at(func(moment) { h.violations = append(h.violations, fmt.Sprintf(format, args...)) })
}

// healed notes that every running node has had time to reach every other. From
// here on, G3 has all of them hold what any of them had applied.
func (h *history) healed(running []*process) {
	h.at(func(now moment) {
		for _, c := range h.changes {
			if c.everywhere == 0 && slices.ContainsFunc(running, func(p *process) bool { return c.since[p] != 0 }) {
				c.everywhere = now
			}
		}
	})
}

// transit is the most by which a copy may outlive its original: a link that takes longer is dead.
const transit = 6 * time.Second

// check returns the violations.
func (h *history) check() []string {
	hitBy := make(map[int][]*change)
	for _, r := range h.reads {
		v := h.values[r.id]
		if v.cache != r.cache || v.key != r.key {
			h.violate("%s served %s/%s the value of %s/%s", r.node.Name(), r.cache, r.key, v.cache, v.key)
		}
		if !r.stale && !v.expires.IsZero() && r.at.Sub(v.expires) > transit {
			h.violate("G5: %s served %s/%s as fresh %v after it expired", r.node.Name(), r.cache, r.key, r.at.Sub(v.expires))
		}
		changes, known := hitBy[r.id]
		if !known {
			changes = slices.DeleteFunc(slices.Clone(h.changes), func(c *change) bool { return !c.hits(v) })
			hitBy[r.id] = changes
		}
		for _, c := range changes {
			guarantee := ""
			switch since := c.since[r.node]; {
			case c.soft && r.stale:
			case since != 0 && since < r.started:
				guarantee = "G1/G2"
			case c.everywhere != 0 && c.everywhere < r.started:
				guarantee = "G3"
			}
			if guarantee != "" {
				h.violate("%s: at %s (moment %d) %s served %+v, replaced by %+v",
					guarantee, r.at.Format("04:05.000"), r.started, r.node.Name(), *v, *c)
				break
			}
		}
	}
	return h.violations
}
