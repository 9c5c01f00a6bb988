package main

import (
	"sync"
	"sync/atomic"
)

// database stands in for the one that the instances would share.
type database struct {
	reads atomic.Int64

	mu     sync.Mutex
	prices map[string]int // in cents
}

func (db *database) price(item string) (cents int, ok bool) {
	db.reads.Add(1)
	db.mu.Lock()
	defer db.mu.Unlock()
	cents, ok = db.prices[item]
	return cents, ok
}

func (db *database) setPrice(item string, cents int) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.prices[item] = cents
}

func (db *database) halvePrices() {
	db.mu.Lock()
	defer db.mu.Unlock()
	for item := range db.prices {
		db.prices[item] /= 2
	}
}
