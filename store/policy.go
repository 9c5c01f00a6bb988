package store

import (
	"sync/atomic"

	"github.com/hearsay-cache/hearsay/lru"
)

// Scan resistance is S3-FIFO with two changes. Reads that come right after the
// insert are often one burst and no sign of lasting use, so they count for less.
// And probation's share of memory is not fixed: with a fixed tenth, workloads in
// which only recency matters lose up to 13 points of hit ratio against plain LRU.
const (
	// guestShare is the percentage of memory over which guests are evicted first.
	guestShare = 5
	// ghostPercent is how many evictions are remembered for every hundred objects.
	ghostPercent = 150
	// A burst lasts while one in this many objects is replaced.
	burstDivisor = 16

	whole      = 1 << 40
	firstShare = whole / 10
	leastShare = whole / 20
	mostShare  = whole / 10 * 9
	// When an object that has only just left comes back, this many eighths of an
	// object's room go to the table that it left.
	towardProbation, towardMain = 2, 3
)

// balance is probation's share of what is not guests, out of whole.
type balance struct{ share atomic.Int64 }

func (b *balance) learn(ghost lru.Ghost, objects int64) {
	eighth := whole / 8 / max(objects, 1)
	// Writers that race here lose a step, and nothing else.
	switch ghost {
	case lru.JustLeftProbation:
		b.share.Store(min(b.share.Load()+towardProbation*eighth, mostShare))
	case lru.JustLeftMain:
		b.share.Store(max(b.share.Load()-towardMain*eighth, leastShare))
	case lru.Forgotten, lru.LeftProbation:
	}
}

// victim chooses the table to evict from, by the bytes in each.
func (b *balance) victim(bytes [queueCount]int64) (queueID, bool) {
	own := bytes[probation] + bytes[main]
	switch {
	case bytes[guests]*100 > (own+bytes[guests])*guestShare:
		return guests, true
	case float64(bytes[probation]) > float64(own)*float64(b.share.Load())/whole:
		return probation, true
	}
	return main, own > 0
}

// credit returns an object's reads after one more. It leaves probation with
// all that the count holds: by one read after its burst, or by three within it.
func (s *Store) credit(it item, state uint64) uint64 {
	reads := state & readsMask
	if reads < readsMask && state&queueMask == uint64(probation)<<queueShift &&
		int64(uint32(s.seq.Load())-it.seq) > s.objects.Load()/burstDivisor {
		return readsMask
	}
	return min(reads+1, readsMask)
}

// spare decides about an object whose row has come up: whether it stays, in
// the main table, and with how many reads.
func spare(from queueID, reads uint64) (left uint64, stays bool) {
	switch from {
	case probation:
		return 0, reads == readsMask
	case main:
		return reads - 1, reads > 0
	}
	return 0, reads > 0
}
