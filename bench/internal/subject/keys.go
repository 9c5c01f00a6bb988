package subject

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"

	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
)

// KeySize is the size of every generated key.
const KeySize = 16

// The patterns in which a workload picks keys.
const (
	Zipf    = "zipf"
	Uniform = "uniform"
	Hot     = "hot" // One key.
	New     = "new" // Keys that were never used before.
)

const zipfSkew = 1.01

// keyList is keys laid end to end, so that walking it adds no cache misses of its own.
type keyList struct {
	text  string
	bytes []byte
}

func makeKeys(count int, number func() uint64) keyList {
	bytes := make([]byte, count*KeySize)
	for i := range count {
		putKey(bytes[i*KeySize:], number())
	}
	return keyList{string(bytes), bytes}
}

func putKey(into []byte, number uint64) {
	var raw [KeySize / 2]byte
	// An odd multiplier spreads the numbers out, and keeps them distinct.
	binary.BigEndian.PutUint64(raw[:], number*0x9e3779b97f4a7c15)
	hex.Encode(into, raw[:])
}

func (l keyList) len() int { return len(l.text) / KeySize }

func (l keyList) at(i int) contestant.Key {
	from, to := i*KeySize, (i+1)*KeySize
	return contestant.Key{String: l.text[from:to], Bytes: l.bytes[from:to]}
}

// keyOf returns a key in an allocation of its own, as an application's would be.
func keyOf(number uint64) contestant.Key {
	// The bytes are garbage soon. In the string's size class they would leave a
	// hole beside each key that a contestant keeps, and count as its memory.
	bytes := make([]byte, KeySize, KeySize+8)
	putKey(bytes, number)
	return contestant.Key{String: string(bytes), Bytes: bytes}
}

// KeyName returns the key with this number.
func KeyName(number uint64) string { return keyOf(number).String }

// picker returns a source of key numbers below keys.
func picker(pattern string, keys int, r *rand.Rand) (func() uint64, error) {
	switch pattern {
	case Zipf:
		// Ranks are shuffled, or the hottest keys would be neighbours in memory,
		// and the first that a ring overwrites.
		zipf, keyOfRank := rand.NewZipf(r, zipfSkew, 1, uint64(keys-1)), seeded(0).Perm(keys)
		return func() uint64 { return uint64(keyOfRank[zipf.Uint64()]) }, nil
	case Uniform:
		return func() uint64 { return r.Uint64N(uint64(keys)) }, nil
	case Hot:
		return func() uint64 { return uint64(keys / 2) }, nil
	}
	return nil, fmt.Errorf("no key pattern is named %q", pattern)
}

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 0x4865617273617921)) }
