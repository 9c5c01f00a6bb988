package conformance

import (
	"context"
	"slices"
	"time"

	"github.com/hearsay-cache/hearsay/node"
)

func values(f fixture) {
	_, err := f.Lookup(f.Context(), name, "k", nil)
	f.fails(err, node.ErrMiss)

	const odd = "\x00\xff {a}:*\n"
	f.set(odd, odd, node.SetOptions{TTL: time.Hour, Grace: time.Minute, Tags: []string{odd}})
	first := f.holds(odd, node.Fresh, odd, "")
	if first.TTL != time.Hour || first.Grace != time.Minute || first.Remaining > time.Hour || first.Remaining < 59*time.Minute {
		f.Fatalf("lifetimes: %+v", first)
	}
	peeked, err := f.Peek(f.Context(), name, odd)
	if err != nil || !slices.Equal(peeked.Tags, []string{odd}) || peeked.Version != first.Version {
		f.Fatalf("Peek: %+v, %v", peeked, err)
	}
	_, err = f.Lookup(f.Context(), "other", odd, nil)
	f.fails(err, node.ErrMiss)

	f.set(odd, "", node.SetOptions{})
	if second := f.holds(odd, node.Fresh, "", ""); second.Remaining != node.Forever || second.Version == first.Version {
		f.Fatalf("after a Set without TTL: %+v", second)
	}
	f.invalidate(node.Invalidation{Tags: []string{odd}})
	f.holds(odd, node.Fresh, "", "") // The new value does not have the old one's tag.
}

func expiry(f fixture) {
	tags := []string{"t"}
	f.set("lasting", "v", node.SetOptions{Tags: tags})
	f.set("graced", "v", node.SetOptions{TTL: brief, Grace: time.Hour, Tags: tags})
	f.set("k", "v", node.SetOptions{TTL: brief, Grace: brief, Tags: tags})
	f.eventually("the grace ended", func() bool { return f.entry("k").State == node.Missing })
	f.holds("lasting", node.Fresh, "v", "")
	if e := f.holds("graced", node.Stale, "v", ""); e.Remaining > 0 {
		f.Fatalf("a stale object has %v left", e.Remaining)
	}
}

func hardInvalidation(f fixture) {
	for how, inv := range invalidations() {
		f.set("k", how, node.SetOptions{Grace: time.Hour, Tags: []string{"s", "t"}})
		f.set("bystander", "v", node.SetOptions{Tags: []string{"s", "tt"}})
		f.must(f.Set(f.Context(), "other", "k", nil, node.SetOptions{Tags: []string{"t"}}))
		f.invalidate(inv)
		f.set("later", "v", node.SetOptions{Tags: []string{"t"}})

		f.holds("k", node.Missing, "", "")
		f.holds("later", node.Fresh, "v", "")
		if !inv.All {
			f.holds("bystander", node.Fresh, "v", "")
		}
		_, err := f.Lookup(f.Context(), "other", "k", nil)
		f.must(err)
	}
}

func softInvalidation(f fixture) {
	tags := []string{"t"}
	for how, inv := range invalidations() {
		inv.Soft = true
		f.set("k", how, node.SetOptions{Grace: time.Hour, Tags: tags})
		for range 20 {
			f.invalidate(inv)
			f.holds("k", node.Stale, how, "")
		}
		f.set("k", "new", node.SetOptions{Grace: brief, Tags: tags})
		f.holds("k", node.Fresh, "new", "")
		f.eventually("the grace ended, though invalidations went on", func() bool {
			f.invalidate(inv)
			return f.entry("k").State == node.Missing
		})
	}
}

func malformed(f fixture) {
	f.set("k", "v", node.SetOptions{})
	f.fails(f.Set(f.Context(), name, "", nil, node.SetOptions{}), node.ErrInvalid)
	for _, opts := range []node.SetOptions{{TTL: -1}, {Grace: -1}, {Tags: []string{""}}} {
		f.fails(f.Set(f.Context(), name, "k", nil, opts), node.ErrInvalid)
	}
	for _, inv := range []node.Invalidation{
		{Keys: []string{"k"}}, {Cache: name, Keys: []string{"k", ""}}, {Cache: name, Keys: []string{"k"}, Tags: []string{""}},
	} {
		_, err := f.Invalidate(f.Context(), inv)
		f.fails(err, node.ErrInvalid)
	}
	f.holds("k", node.Fresh, "v", "")
}

func loadCheck(f fixture) {
	ctx, tags := f.Context(), []string{"t"}
	refused := func(lease node.Lease, how string) {
		defer lease.Release()
		if lease.Valid(ctx, tags, "") {
			f.Fatalf("a lease is valid after %s", how)
		}
		f.fails(lease.Store(ctx, []byte("old"), node.FillOptions{Tags: tags}), node.ErrInvalidated)
		f.fails(lease.Mark(ctx, node.Mark{Data: []byte("m"), TTL: time.Hour, Tags: tags}), node.ErrInvalidated)
	}
	for how, inv := range invalidations() {
		for _, inv.Soft = range []bool{false, true} {
			lease := f.acquire("k", node.LeaseOptions{})
			f.invalidate(inv)
			refused(lease, "an invalidation by "+how)
			f.holds("k", node.Missing, "", "")
		}
	}
	lease := f.acquire("k", node.LeaseOptions{})
	f.set("k", "set", node.SetOptions{})
	refused(lease, "a Set")
	f.holds("k", node.Fresh, "set", "")

	lease = f.acquire("k", node.LeaseOptions{})
	f.invalidate(node.Invalidation{Keys: []string{"unrelated"}, Tags: []string{"unrelated"}})
	f.must(lease.Store(ctx, []byte("loaded"), node.FillOptions{Tags: tags}))
	f.holds("k", node.Fresh, "loaded", "")
	if !lease.Valid(ctx, tags, "") {
		f.Fatal("a lease's own Store counts against it")
	}
	lease.Release()
	refused(lease, "its release")
}

func leaseTurns(f fixture) {
	ctx, patient := f.Context(), node.LeaseOptions{Timeout: time.Hour}
	holder := f.acquire("k", patient)
	impatient, cancel := context.WithTimeout(ctx, brief)
	defer cancel()
	_, err := f.Acquire(impatient, name, "k", patient)
	f.fails(err, context.DeadlineExceeded)
	f.acquire("k", node.LeaseOptions{Alone: true, Timeout: time.Hour}).Release()

	waited := make(chan bool)
	go func() {
		lease, err := f.Acquire(ctx, name, "k", patient)
		waited <- lease == nil && err == nil
	}()
	f.must(holder.Store(ctx, []byte("v"), node.FillOptions{}))
	holder.Release()
	if !<-waited {
		f.Fatal("a waiter was not told to look again")
	}

	defer f.acquire("slow", patient).Release()
	began := time.Now()
	f.acquire("slow", node.LeaseOptions{Timeout: brief}).Release()
	if time.Since(began) < brief {
		f.Fatal("a lease was granted twice before the timeout")
	}

	defer f.acquire("overtaken", patient).Release()
	f.invalidate(node.Invalidation{Keys: []string{"overtaken"}})
	f.acquire("overtaken", patient).Release()
}

func marks(f fixture) {
	tags := []string{"t"}
	mark := func(key string, ttl time.Duration, effect node.MarkEffect) {
		lease := f.acquire(key, node.LeaseOptions{})
		defer lease.Release()
		f.must(lease.Mark(f.Context(), node.Mark{Data: []byte("m"), TTL: ttl, Tags: tags, Effect: effect}))
	}
	stale := func(key string, grace time.Duration) {
		f.set(key, "v", node.SetOptions{Grace: grace, Tags: []string{key}})
		f.invalidate(node.Invalidation{Keys: []string{key}, Soft: true})
	}
	for _, inv := range invalidations() {
		for _, inv.Soft = range []bool{false, true} {
			mark("k", time.Hour, node.LeaveObject)
			f.holds("k", node.Missing, "", "m")
			f.invalidate(inv)
			f.holds("k", node.Missing, "", "")
		}
	}

	stale("k", time.Hour)
	before := f.entry("k").Version
	mark("k", time.Hour, node.LeaveObject)
	if e := f.holds("k", node.Stale, "v", "m"); e.Version == before || e.MarkRemaining < 59*time.Minute {
		f.Fatalf("with a mark: %+v", e)
	}
	mark("k", time.Hour, node.DropObject)
	f.holds("k", node.Missing, "", "m")
	stale("k", time.Hour)
	f.holds("k", node.Stale, "v", "")

	stale("held", time.Second)
	mark("held", time.Hour, node.HoldObject)
	stale("loose", time.Second)
	mark("loose", brief, node.LeaveObject)
	f.eventually("the grace ended", func() bool { return f.entry("loose").Version == 0 })
	f.holds("held", node.Stale, "v", "m")
}
