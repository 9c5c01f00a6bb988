// Package linger is how a Close waits for goroutines that run users' code,
// which may ignore its context. It has no state.
package linger

import (
	"sync"
	"time"
)

const patience = 5 * time.Second

// For waits for the group, and reports false if it gave up after five seconds.
func For(group *sync.WaitGroup) bool {
	ended := make(chan struct{})
	go func() {
		group.Wait()
		close(ended)
	}()
	select {
	case <-ended:
		return true
	case <-time.After(patience):
		return false
	}
}
