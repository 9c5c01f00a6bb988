package store

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// rwlock is a readers-writer lock that prefers writers. A shard is held for
// well under a microsecond as a rule. sync.RWMutex would put a goroutine to
// sleep at the first conflict, which costs many times that; this one spins first.
type rwlock struct {
	state   atomic.Uint32 // The number of readers, plus writing.
	asleep  atomic.Bool   // The writer has stopped spinning,
	drained chan struct{} // and waits on this.
	turn    sync.Mutex    // Held by the writer. Others who must wait long do so here.
	waiting atomic.Int32
}

const (
	writing = 1 << 31
	// spins lasts for about 100 µs, longer than any step under the lock should. Falling
	// asleep is dear: the kernel may wake a thread on a busy core, where it waits for milliseconds.
	spins = 1 << 18
	// leastStep is how many objects a long task deals with before it lets others in.
	leastStep = 8
)

func (l *rwlock) rlock() {
	if l.state.Add(1) >= writing {
		l.rlockSlowly()
	}
}

func (l *rwlock) rlockSlowly() {
	l.waiting.Add(1)
	defer l.waiting.Add(-1)
	l.runlock()
	for range spins {
		if l.state.Load() < writing {
			if l.state.Add(1) < writing {
				return
			}
			l.runlock()
		}
	}
	l.turn.Lock()
	l.state.Add(1)
	l.turn.Unlock()
}

func (l *rwlock) runlock() {
	if l.state.Add(^uint32(0)) == writing {
		l.wakeWriter()
	}
}

func (l *rwlock) wakeWriter() {
	if l.asleep.Load() {
		select {
		case l.drained <- struct{}{}:
		default:
		}
	}
}

func (l *rwlock) lock() {
	if !l.turn.TryLock() {
		l.awaitTurn()
	}
	if l.state.Add(writing) == writing {
		return
	}
	for range spins {
		if l.state.Load() == writing {
			return
		}
	}
	l.asleep.Store(true)
	for l.state.Load() != writing {
		<-l.drained
	}
	l.asleep.Store(false)
}

func (l *rwlock) awaitTurn() {
	l.waiting.Add(1)
	defer l.waiting.Add(-1)
	for range spins / 4 {
		if l.turn.TryLock() {
			return
		}
	}
	l.turn.Lock()
}

// wanted reports whether a holder that has dealt with so many objects is to stop for those who wait.
func (l *rwlock) wanted(done int) bool { return done >= leastStep && l.waiting.Load() > 0 }

// giveWay lets those who are waiting go first. Whoever takes the lock for one
// step after another calls it in between, or it would win every time.
func (l *rwlock) giveWay() {
	runtime.Gosched()
	for i := 0; l.waiting.Load() > 0 && i < 1000; i++ {
		runtime.Gosched()
	}
}

func (l *rwlock) unlock() {
	l.state.And(writing - 1)
	l.turn.Unlock()
}
