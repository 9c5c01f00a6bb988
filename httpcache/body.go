package httpcache

import (
	"context"
	"io"
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// storedBody reads a stored response. The lock keeps a Close from giving the
// buffer to another request in the middle of a Read.
type storedBody struct {
	mu      sync.Mutex
	reader  io.Reader
	release func()
	err     error
}

func (b *storedBody) Read(p []byte) (n int, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err != nil {
		return 0, b.err
	}
	if n, b.err = b.reader.Read(p); b.err != nil {
		b.release()
	}
	return n, b.err
}

func (b *storedBody) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err == nil {
		b.release()
	}
	b.err = http.ErrBodyReadAfterClose
	return nil
}

// originBody reads the origin's response, and finishes its load.
type originBody struct {
	body io.ReadCloser
	load *load
	// pause is how long one Read may take, in nanoseconds; 0 for any time.
	pause atomic.Int64
	// filling leaves finishing to the fill, which needs the context a little longer.
	filling atomic.Bool
	timer   *time.Timer
}

func (b *originBody) Read(p []byte) (int, error) {
	if pause := time.Duration(b.pause.Load()); pause > 0 {
		if b.timer == nil {
			b.timer = b.load.timeout(pause)
		} else {
			b.timer.Reset(pause)
		}
		defer b.timer.Stop()
	}
	n, err := b.body.Read(p)
	switch {
	case err == nil:
	case err != io.EOF: //nolint:errorlint // A wrapped io.EOF is a cut body, and not its end.
		if aborted(b.load.ctx) {
			err = context.Cause(b.load.ctx)
		}
		b.load.finish(err)
	case !b.filling.Load():
		b.load.finish(nil)
	}
	return n, err
}

func (b *originBody) Close() error {
	b.load.finish(nil)
	return b.body.Close()
}

// clientBody is what the client reads of a response that is being stored.
type clientBody struct {
	reader io.Reader
	spool  io.Closer
	load   *load
	// lingers gives the fill lingerLimit to finish after an early Close.
	lingers bool
	// left is how many bytes the client still lacks; negative if that is unknown.
	left atomic.Int64
	// The client has its own copy of the response, because the origin's gets its
	// trailers on the fill's goroutine.
	origin, client *http.Response
}

func (b *clientBody) Read(p []byte) (int, error) {
	n, err := b.reader.Read(p)
	if n > 0 && b.left.Add(-int64(n)) == 0 {
		b.load.detach(detachedLimit, errOriginTimeout)
	}
	if err == io.EOF && b.client != nil && len(b.origin.Trailer) > 0 {
		b.client.Trailer = maps.Clone(b.origin.Trailer)
	}
	return n, err
}

func (b *clientBody) Close() error {
	switch {
	case b.left.Load() == 0:
	case b.lingers:
		b.load.detach(lingerLimit, errAbandoned)
	default:
		b.load.cancel(errAbandoned)
	}
	return b.spool.Close()
}
