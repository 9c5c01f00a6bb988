package subject

import (
	"context"
	"errors"
	"strconv"

	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
	"github.com/hearsay-cache/hearsay/cache"
	"github.com/maypok86/otter/v2"
)

// Typed is a workload of reads on a cache of decoded values.
type Typed struct {
	Workload
	Name     string
	Capacity int
}

type user struct {
	ID    int
	Name  string
	Notes []byte
}

func newUser(id, size int) *user { return &user{id, "user " + strconv.Itoa(id), valueOf(size)} }

// PrepareTyped opens and fills the contestant, and readies Measure.
func (s *Subject) PrepareTyped(t Typed, _ *None) error {
	// This opens the node under Hearsay's typed cache. Beside otter's it stays empty.
	if err := s.Open(contestant.Spec{Name: t.Name, Bytes: 256 << 20}, nil); err != nil {
		return err
	}
	if t.Name == contestant.Otter {
		return s.prepareTypedOtter(t)
	}
	ctx := context.Background()
	users, err := cache.New[*user](s.node.Node, "users", cache.Options{TTL: contestant.TTL, L1Size: t.Capacity})
	if err != nil {
		return err
	}
	for i := range t.Keys {
		if err := users.Set(ctx, KeyName(uint64(i)), newUser(i, t.Size)); err != nil {
			return err
		}
	}
	load := func(context.Context) (*user, error) { return nil, errors.New("the value was lost") }
	return s.prepare(t.Workload, func(keys func() keyList) func(*tally) {
		return func(count *tally) {
			list := keys()
			count.reads += list.len()
			for i := range list.len() {
				if u, err := users.Get(ctx, list.at(i).String, load); err != nil || u == nil {
					count.misses++
				}
			}
		}
	})
}

func (s *Subject) prepareTypedOtter(t Typed) error {
	users, err := otter.New(&otter.Options[string, *user]{
		MaximumSize:      t.Capacity,
		ExpiryCalculator: otter.ExpiryWriting[string, *user](contestant.TTL),
	})
	if err != nil {
		return err
	}
	for i := range t.Keys {
		users.Set(KeyName(uint64(i)), newUser(i, t.Size))
	}
	return s.prepare(t.Workload, func(keys func() keyList) func(*tally) {
		return func(count *tally) {
			list := keys()
			count.reads += list.len()
			for i := range list.len() {
				if u, ok := users.GetIfPresent(list.at(i).String); !ok || u == nil {
					count.misses++
				}
			}
		}
	})
}
