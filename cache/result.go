package cache

import "time"

// Source is the layer that answered a read.
type Source uint8

// The layers, nearest first.
const (
	FromNowhere Source = iota // The read missed, or failed before any layer answered.
	FromL1                    // This process's decoded values.
	FromL2                    // The storage.
	FromPeer                  // The node that owns the key.
	FromLoader                // A loader in this process: the caller's, or one that it waited for.
)

func (s Source) String() string {
	switch s {
	case FromL1:
		return "L1"
	case FromL2:
		return "L2"
	case FromPeer:
		return "peer"
	case FromLoader:
		return "loader"
	default:
		return "nowhere"
	}
}

// Result is a value with what the cache knows about it. Beside an absence or a
// remembered error, Source and Remaining describe that.
type Result[V any] struct {
	Value  V
	Source Source
	// Stale is true if the value is past its TTL, or was softly invalidated.
	Stale bool
	// Remaining is the time until the value turns stale: Forever without a
	// TTL, 0 if it was not cached, and 0 or less by how long it has been stale.
	Remaining time.Duration
}

// KeyResult is the outcome for one key of a bulk read.
type KeyResult[V any] struct {
	Result[V]
	Key string
	Err error
}
