// Package cache is a typed read-through cache over a node, or over any other
// [Storage]. A read tries L1 (decoded values in this process), then L2 (the
// storage), then the caller's loader, which runs once for everyone who wants
// the key. docs/cache.md is the manual.
//
// # Invariants
//
// L1 is filled only with what a read of L2 returned, together with a
// node.Stamp taken before that read. So whatever L2 promises, L1 does too.
//
// A loader runs only under a node.Lease, and its result reaches L2 only
// through that lease, which refuses it if an invalidation came in between.
//
// A caller takes the result of a shared load only if it was current at some
// moment after the caller arrived (see flight).
//
// # Locks
//
// Cache.mu guards the flights and the write-throughs in progress. It is never
// held across a call to the storage or to the user's code. An L1 hit takes no
// lock. Every goroutine that outlasts a call belongs to the storage's [Host].
package cache
