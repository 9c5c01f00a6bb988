package buffer

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

const most = 1 << 20

// budget has room for two largest values, as a node does.
type budget struct {
	mu   sync.Mutex
	held int64
}

func (b *budget) MaxObjectSize() int64 { return most }
func (b *budget) Unreserve(n int64)    { b.Reserve(-n) }

func (b *budget) Reserve(n int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.held+n > 2*most {
		return false
	}
	b.held += n
	return true
}

func TestEverySizeComesBackWholeAndCounted(t *testing.T) {
	value := make([]byte, most)
	_, _ = rand.NewChaCha8([32]byte{}).Read(value)
	limit := &budget{}
	pool := NewPool(limit)
	for _, edge := range []int{1, minPooled, maxFree, 2 * maxFree, maxPooled, most - 1} {
		for size := edge - 1; size <= edge+1; size++ {
			for _, length := range []int64{int64(size), -1} {
				b, err := pool.Read(t.Context(), iotest.DataErrReader(bytes.NewReader(value[:size])), length, most)
				if err != nil {
					t.Fatalf("size %d, length %d: %v", size, length, err)
				}
				var sent bytes.Buffer
				b.Send(&sent, func() {})
				if !bytes.Equal(sent.Bytes(), value[:size]) || size > maxFree && limit.held < int64(size) {
					t.Errorf("size %d, length %d: sent %d bytes, with %d reserved", size, length, sent.Len(), limit.held)
				}
				if b.Release(); limit.held != 0 {
					t.Fatalf("size %d, length %d: %d still reserved", size, length, limit.held)
				}
			}
		}
	}
	if _, err := pool.Read(t.Context(), bytes.NewReader(make([]byte, most+1)), -1, most); !errors.Is(err, ErrTooLong) || limit.held != 0 {
		t.Errorf("a body that is too long gives %v, with %d reserved", err, limit.held)
	}
}

func TestGetWaitsForRoomButNotForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool := NewPool(&budget{})
		first, _ := pool.Get(t.Context(), most)
		second, _ := pool.Get(t.Context(), most)
		defer second.Release()
		if _, err := pool.Get(t.Context(), most); !errors.Is(err, ErrBusy) {
			t.Fatalf("with no room: %v", err)
		}
		if _, err := pool.Get(t.Context(), maxFree); err != nil {
			t.Fatalf("a small buffer: %v", err)
		}
		time.AfterFunc(patience/2, first.Release)
		third, err := pool.Get(t.Context(), most)
		if err != nil {
			t.Fatalf("with room in time: %v", err)
		}
		third.Release()
	})
}

// slowReader makes uploads advance in step, so that each holds some memory when it needs more.
type slowReader struct{ io.Reader }

func (r slowReader) Read(p []byte) (int, error) {
	time.Sleep(time.Millisecond)
	return r.Reader.Read(p)
}

func TestUnsizedBodiesDoNotDeadlock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool := NewPool(&budget{})
		var uploads sync.WaitGroup
		for range 32 {
			uploads.Go(func() {
				b, err := pool.Read(t.Context(), slowReader{bytes.NewReader(make([]byte, most))}, -1, most)
				if err != nil {
					t.Error(err)
					return
				}
				b.Release()
			})
		}
		uploads.Wait()
	})
}
