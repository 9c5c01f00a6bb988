package cluster

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
)

// Released nodes look for a key at these owners, so the scores can never change.
func TestGoldenScore(t *testing.T) {
	if got := score(7, keyHash(wire.Key{Cache: "a", Key: "abc"})); got != 0x9006873ff865e963 {
		t.Errorf("the score is %#x", got)
	}
}

func TestOwnersAreEvenAndStable(t *testing.T) {
	ring := []uint64{1, 3, 5, 7, 9}
	owned := make(map[uint64]int)
	for i := range 10_000 {
		key := wire.Key{Cache: "c", Key: strconv.Itoa(i)}
		before, after := owners(ring, 2, key), owners(ring[:4], 2, key)
		for _, node := range ring {
			is := slices.Contains(before, node)
			if owns(node, ring, 2, key) != is || is && node != 9 && !slices.Contains(after, node) {
				t.Fatalf("%v is owned by %v, and by %v without the last node", key, before, after)
			}
			if is {
				owned[node]++
			}
		}
	}
	for node, n := range owned {
		if n < 3800 || n > 4200 {
			t.Errorf("node %d owns %d of 10,000 keys, want about 4,000", node, n)
		}
	}
}

func TestDelayNeedsNoCommonClock(t *testing.T) {
	for _, skew := range []time.Duration{-time.Hour, time.Hour} {
		var m delayMeter
		now := 2 * time.Hour
		// A day in which the sender's clock loses a part in ten thousand.
		for range 24 * 3600 {
			now += time.Second
			if got := m.measure(now+skew-now/10_000, now); got != 0 {
				t.Fatalf("drift shows as a delay of %v", got)
			}
		}
		if got := m.measure(now+skew-now/10_000, now+45*time.Second); got < 44*time.Second || got > 45*time.Second {
			t.Errorf("a delay of 45s shows as %v", got)
		}
	}
}

func FuzzMemberName(f *testing.F) {
	f.Add("a/b", uint64(7))
	f.Fuzz(func(t *testing.T, name string, id uint64) {
		parseMemberName(name)
		if gotName, gotID, ok := parseMemberName(memberName(name, id)); !ok || gotName != name || gotID != id {
			t.Fatalf("%q and %d come back as %q and %d", name, id, gotName, gotID)
		}
	})
}
