package subject

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
	"github.com/hearsay-cache/hearsay/cache"
	"github.com/maypok86/otter/v2"
)

// Typed is a cache of decoded values, and what it holds.
type Typed struct {
	Data
	Name     string
	Capacity int
}

type user struct {
	ID    int
	Name  string
	Notes []byte
}

func newUser(id, size int) *user { return &user{id, "user " + strconv.Itoa(id), valueOf(size)} }

// OpenTyped opens and fills the contestant. Workloads then read from it.
func (s *Subject) OpenTyped(t Typed, _ *None) error {
	// This opens the node under Hearsay's typed cache. Beside otter's it stays empty.
	if err := s.Open(contestant.Spec{Name: t.Name, Bytes: 256<<20 + 2*int64(t.Keys)*int64(t.Size+128)}, nil); err != nil {
		return err
	}
	if t.Name == contestant.Otter {
		return s.openTypedOtter(t)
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
	for i := range t.Keys { // A value enters the first level when it is read.
		if _, err := users.Get(ctx, KeyName(uint64(i)), load); err != nil {
			return err
		}
	}
	if held := users.Stats().L1Entries; held != t.Keys {
		return fmt.Errorf("the first level holds %d of %d values", held, t.Keys)
	}
	s.readTyped = func(list keyList, count *tally) {
		count.reads += list.len()
		for i := range list.len() {
			if u, err := users.Get(ctx, list.at(i).String, load); err != nil || u == nil {
				count.misses++
			}
		}
	}
	return nil
}

func (s *Subject) openTypedOtter(t Typed) error {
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
	s.readTyped = func(list keyList, count *tally) {
		count.reads += list.len()
		for i := range list.len() {
			if u, ok := users.GetIfPresent(list.at(i).String); !ok || u == nil {
				count.misses++
			}
		}
	}
	return nil
}
