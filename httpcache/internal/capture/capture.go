// Package capture turns a call of an http.Handler into an http.Response that
// streams, so that a cache can treat a handler like any other origin.
//
// One goroutine runs the handler, and another reads the response. As in
// net/http, the response begins when the handler flushes, has written more than
// a small buffer holds, or returns. A response whose handler panicked, or wrote
// less than its Content-Length, ends in an error.
//
// The writer's fields belong to the handler's goroutine. Whichever side first
// sets Call.state decides whether there is a response.
package capture

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/hearsay-cache/hearsay/httpcache/internal/field"
)

const bufferSize = 4 << 10

// Why a call has no response, or only part of one.
var (
	errPanic    = errors.New("the handler panicked")
	errHijacked = errors.New("the handler took over the connection")
)

// The states of a Call.
const (
	waiting int32 = iota
	responded
	tookOver  // The handler hijacked the connection, or panicked, before it responded.
	abandoned // The reader gave up first.
)

// Call is one call of a handler.
type Call struct {
	req     *http.Request
	ctx     context.Context
	aborted func(context.Context) bool
	w       writer

	state    atomic.Int32
	returned atomic.Bool
	begun    chan struct{} // closed once resp or err is set
	resp     *http.Response
	err      error
}

// New prepares a call. Client is the connection's own writer, for deadlines and
// hijacking, and interim gets 1xx responses; both may be nil. When the request's
// context ends, aborted says whether to stop listening to the handler. If not,
// what it goes on to write is still its response.
func New(req *http.Request, client http.ResponseWriter, interim func(int, http.Header), aborted func(context.Context) bool) *Call {
	c := &Call{req: req, ctx: req.Context(), aborted: aborted, begun: make(chan struct{})}
	c.w = writer{call: c, client: client, interim: interim, header: make(http.Header), head: req.Method == http.MethodHead, length: -1}
	return c
}

// Run calls the handler. Its panic passes through, unless it is
// http.ErrAbortHandler over a response that nobody wanted any more.
func (c *Call) Run(h http.Handler) {
	finished := false
	defer func() {
		if c.returned.Store(true); finished {
			return
		}
		unwanted := c.abortCause() != nil
		c.Refuse()
		if !unwanted {
			return
		}
		if p := recover(); p != nil && p != http.ErrAbortHandler { //nolint:errorlint // net/http compares it this way.
			panic(p)
		}
	}()
	h.ServeHTTP(&c.w, c.req)
	c.returned.Store(true)
	c.w.finish()
	finished = true
}

// Refuse ends the call as if its handler had panicked.
func (c *Call) Refuse() {
	if !c.begin(tookOver, nil, errPanic) && c.w.pipe != nil {
		c.w.pipe.CloseWithError(errPanic)
	}
}

// abortCause returns why the reader has stopped listening, or nil. A handler
// that returns because of it has not made a response, whatever it wrote.
func (c *Call) abortCause() error {
	if c.ctx.Err() != nil && c.aborted(c.ctx) {
		return context.Cause(c.ctx)
	}
	return nil
}

func (c *Call) begin(state int32, resp *http.Response, err error) bool {
	if !c.state.CompareAndSwap(waiting, state) {
		return false
	}
	c.resp, c.err = resp, err
	close(c.begun)
	return true
}

// Response waits for the response to begin.
func (c *Call) Response() (*http.Response, error) {
	select {
	case <-c.begun:
	case <-c.ctx.Done():
		if cause := c.abortCause(); cause != nil {
			c.begin(abandoned, nil, cause)
		}
		<-c.begun
	}
	return c.resp, c.err
}

// TookOver reports whether the client's writer must be left alone.
func (c *Call) TookOver() bool { return c.state.Load() == tookOver }

// Running reports whether the handler has yet to return.
func (c *Call) Running() bool { return !c.returned.Load() }

// Pattern returns the pattern that a ServeMux matched. It is for after Run.
func (c *Call) Pattern() string { return c.req.Pattern }

type writer struct {
	call    *Call
	client  http.ResponseWriter
	interim func(int, http.Header)
	head    bool

	header  http.Header
	resp    *http.Response // once the header is written
	length  int64          // as declared, or -1
	written int64
	buf     []byte
	pipe    *io.PipeWriter // once the response has begun
	err     error
}

func (w *writer) Header() http.Header         { return w.header }
func (w *writer) Unwrap() http.ResponseWriter { return w.client }

func (w *writer) CloseNotify() <-chan bool { return Notify(w.call.ctx) }

// Notify is http.CloseNotifier for a request's context. That is deprecated, but
// some routers' helpers for streams panic on a writer without it.
func Notify(ctx context.Context) <-chan bool {
	gone := make(chan bool, 1)
	context.AfterFunc(ctx, func() { gone <- true })
	return gone
}

func (w *writer) WriteHeader(status int) {
	switch {
	case w.resp != nil:
		return
	case status < 100 || status > 999:
		panic(fmt.Sprintf("invalid WriteHeader code %v", status))
	case status < http.StatusOK:
		if w.interim != nil && status != http.StatusSwitchingProtocols {
			w.interim(status, field.Canonical(w.header))
		}
		return
	}
	h := field.Canonical(w.header)
	w.resp = &http.Response{StatusCode: status, Header: h}
	for _, name := range field.Names(h["Trailer"]) {
		w.addTrailer(name, nil)
	}
	for name := range h {
		if name, ok := strings.CutPrefix(name, http.TrailerPrefix); ok {
			w.addTrailer(name, nil)
			delete(h, http.TrailerPrefix+name)
		}
	}
	if length, err := strconv.ParseInt(h.Get("Content-Length"), 10, 64); err == nil && length >= 0 && w.bodyAllowed() {
		w.length = length
	} else {
		delete(h, "Content-Length")
	}
}

func (w *writer) addTrailer(name string, values []string) {
	if w.resp.Trailer == nil {
		w.resp.Trailer = make(http.Header)
	}
	w.resp.Trailer[http.CanonicalHeaderKey(name)] = values
}

func (w *writer) bodyAllowed() bool {
	return w.resp.StatusCode != http.StatusNoContent && w.resp.StatusCode != http.StatusNotModified
}

func (w *writer) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	switch {
	case w.err != nil:
		return 0, w.err
	case len(p) == 0:
		return 0, nil
	case !w.bodyAllowed():
		return 0, http.ErrBodyNotAllowed
	case w.length >= 0 && w.written+int64(len(p)) > w.length:
		return 0, http.ErrContentLength
	}
	w.written += int64(len(p))
	// Top the buffer up first, so that the type is guessed from enough bytes.
	n := min(len(p), bufferSize-len(w.buf))
	if w.buf = append(w.buf, p[:n]...); n == len(p) {
		return n, nil
	}
	if rest := p[n:]; w.FlushError() == nil && len(rest) < bufferSize {
		w.buf = append(w.buf, rest...)
	} else {
		w.send(rest)
	}
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

func (w *writer) send(p []byte) {
	if w.err == nil && len(p) > 0 && !w.head {
		_, w.err = w.pipe.Write(p)
	}
}

func (w *writer) Flush() { _ = w.FlushError() }

func (w *writer) FlushError() error {
	if w.WriteHeader(http.StatusOK); w.pipe == nil && w.err == nil {
		var body *io.PipeReader
		body, w.pipe = io.Pipe()
		call, pipe := w.call, w.pipe
		context.AfterFunc(call.ctx, func() {
			if cause := call.abortCause(); cause != nil {
				pipe.CloseWithError(cause)
			}
		})
		w.respond(body)
	}
	w.send(w.buf)
	w.buf = w.buf[:0]
	return w.err
}

// respond begins the response. The reader gets a copy, and its trailers at the end.
func (w *writer) respond(body io.ReadCloser) {
	h := w.resp.Header
	if _, typed := h["Content-Type"]; !typed && len(w.buf) > 0 && h.Get("Content-Encoding") == "" {
		h.Set("Content-Type", http.DetectContentType(w.buf))
	}
	resp := &http.Response{
		StatusCode: w.resp.StatusCode, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: h, Trailer: w.resp.Trailer.Clone(), ContentLength: w.length,
	}
	if resp.Body = (&reader{ReadCloser: body, from: w.resp, to: resp}); !w.bodyAllowed() {
		resp.ContentLength = 0
	}
	if cause := w.call.abortCause(); cause != nil {
		w.call.begin(abandoned, nil, cause)
	}
	if !w.call.begin(responded, resp, nil) {
		<-w.call.begun
		w.err = w.call.err
	}
}

func (w *writer) finish() {
	w.WriteHeader(http.StatusOK)
	for name, values := range field.Canonical(w.header) {
		if unannounced, ok := strings.CutPrefix(name, http.TrailerPrefix); ok {
			w.addTrailer(unannounced, values)
		} else if _, announced := w.resp.Trailer[name]; announced {
			w.addTrailer(name, values)
		}
	}
	short := w.call.abortCause()
	if w.written < w.length && !w.head {
		short = io.ErrUnexpectedEOF
	}
	if w.pipe != nil || short != nil {
		if w.FlushError(); w.pipe != nil { //nolint:errcheck // If it fails, nobody is reading.
			w.pipe.CloseWithError(short)
		}
		return
	}
	if w.length < 0 && w.bodyAllowed() && w.resp.Trailer == nil && (!w.head || w.written > 0) {
		w.length = w.written
		w.resp.Header.Set("Content-Length", strconv.FormatInt(w.written, 10))
	}
	if w.head {
		w.respond(http.NoBody)
	} else {
		w.respond(io.NopCloser(bytes.NewReader(w.buf)))
	}
}

// Hijack works until the response has begun.
func (w *writer) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if w.client == nil || w.call.state.Load() != waiting {
		return nil, nil, fmt.Errorf("%w: the response has begun, or has no client", http.ErrNotSupported)
	}
	conn, rw, err := http.NewResponseController(w.client).Hijack()
	if err == nil {
		w.err = http.ErrHijacked
		w.call.begin(tookOver, nil, errHijacked)
	}
	return conn, rw, err
}

type reader struct {
	io.ReadCloser
	from, to *http.Response
}

func (r *reader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	if err == io.EOF {
		r.to.Trailer = r.from.Trailer
	}
	return n, err
}
