package httpcache

import (
	"cmp"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"
	"net/textproto"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/hearsay-cache/hearsay/httpcache/internal/field"
	"github.com/hearsay-cache/hearsay/node"
)

const (
	connectTimeout     = 3 * time.Second
	maxIdleConnections = 512
	// An origin may close an idle connection just as a request goes out on it.
	// net/http then sends a GET again, but nothing with a body or side effects.
	// So those have connections of their own, which are given up sooner than
	// common servers do: two to five seconds.
	idleTimeout       = time.Minute
	unsafeIdleTimeout = time.Second
)

// Proxy is a caching reverse proxy for one origin. It is safe for concurrent use.
//
// The key holds the Host field with its port, so proxies share responses when
// clients reach them by one name, or when Options.KeyURL gives them one. A
// response that the origin cuts short ends in a panic with
// http.ErrAbortHandler, which is how net/http is told to cut it too.
type Proxy struct {
	cache         *cache
	origin        *url.URL
	prefix        string // the origin's path, escaped and without a final slash
	useOriginHost bool
	purgeToken    string
	transport     http.RoundTripper
	passTransport http.RoundTripper // for what goes past the cache
	own           []*http.Transport
}

// NewProxy returns a Proxy. It does not contact the origin.
func NewProxy(n *node.Node, opts ProxyOptions) (*Proxy, error) {
	target, err := url.Parse(opts.Origin)
	if err != nil || originOf(opts.Origin) == "" || target.User != nil || target.RawQuery != "" || target.Fragment != "" {
		return nil, errors.New("httpcache: Origin must be a URL such as http://127.0.0.1:3000, with no user, query or fragment")
	}
	opts.OriginTimeout = cmp.Or(opts.OriginTimeout, defaultOriginTimeout)
	c, err := newCache(n, roleProxy, opts.Options)
	if err != nil {
		return nil, err
	}
	c.upstream = opts.Origin
	p := &Proxy{
		cache: c, origin: target, prefix: strings.TrimRight(target.EscapedPath(), "/"),
		useOriginHost: opts.UseOriginHost, purgeToken: opts.PurgeToken,
		transport: opts.Transport, passTransport: opts.Transport,
	}
	if p.transport == nil {
		fetches := &http.Transport{
			DialContext:            (&net.Dialer{Timeout: min(connectTimeout, opts.OriginTimeout)}).DialContext,
			TLSHandshakeTimeout:    opts.OriginTimeout,
			ResponseHeaderTimeout:  opts.OriginTimeout,
			ExpectContinueTimeout:  time.Second,
			IdleConnTimeout:        idleTimeout,
			MaxIdleConnsPerHost:    maxIdleConnections,
			MaxResponseHeaderBytes: http.DefaultMaxHeaderBytes,
			ForceAttemptHTTP2:      true,
			DisableCompression:     true,
		}
		passes := fetches.Clone()
		passes.IdleConnTimeout = unsafeIdleTimeout
		p.transport, p.passTransport, p.own = fetches, passes, []*http.Transport{fetches, passes}
	}
	return p, nil
}

// Close closes the idle connections to the origin, unless ProxyOptions.Transport made them.
func (p *Proxy) Close() {
	for _, transport := range p.own {
		transport.CloseIdleConnections()
	}
}

// ServeHTTP implements http.Handler.
func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := exchange{cache: p.cache, req: p.cache.inbound(r)}
	if r.Method == "PURGE" {
		p.purge(w, &x.req)
		return
	}
	if status, why := p.objection(&x.req); status != 0 {
		http.Error(w, why, status)
		return
	}
	if !x.serveHit(w) {
		p.serveMiss(w, new(x))
	}
}

func (p *Proxy) serveMiss(w http.ResponseWriter, x *exchange) {
	switch next, err := x.plan(func(background *exchange) origin { return p.forward(background, nil) }); {
	case err != nil || next == stepUnavailable:
		x.relay(w, x.errorResponse(err))
	case next == stepStored:
		x.writeStored(w)
	case next == stepFetch:
		early := &interim{w: w}
		resp, err := x.fetch(p.forward(x, early))
		if early.end(); err != nil {
			resp = x.errorResponse(err)
		}
		if !x.relay(w, resp) {
			x.cut()
		}
	default:
		p.pass(w, x)
	}
}

// objection returns why a request must not be sent on, if it must not.
func (p *Proxy) objection(r *request) (int, string) {
	switch {
	case r.Method == http.MethodConnect:
		return http.StatusMethodNotAllowed, "This proxy serves one origin, and opens no tunnels."
	case !strings.HasPrefix(r.target, "/") && r.target != "*":
		return http.StatusBadRequest, "The request target must be a path."
	case p.prefix != "" && slices.ContainsFunc(strings.FieldsFunc(r.URL.Path, isPathDelimiter), func(s string) bool { return s == ".." }):
		return http.StatusBadRequest, "The path must not contain a .. segment."
	case slices.ContainsFunc(r.Header["Via"], func(via string) bool { return strings.Contains(via, p.cache.id) }):
		return http.StatusLoopDetected, "The proxy's origin leads back to the proxy."
	}
	return 0, ""
}

func isPathDelimiter(r rune) bool { return r == '/' || r == '\\' || r == ';' }

// forward is the origin for a request that the cache handles.
func (p *Proxy) forward(x *exchange, early *interim) origin {
	return func(out *http.Request) (*http.Response, error) {
		trailers := field.Contains(out.Header["Te"], "trailers")
		if field.RemoveHopByHop(out.Header); trailers {
			out.Header.Set("Te", "trailers")
		}
		if _, ok := out.Header["User-Agent"]; !ok {
			out.Header["User-Agent"] = []string{""} // Or net/http would send its own.
		}
		out.RequestURI, out.Close, out.Body = "", false, nil
		p.address(out, &x.req)
		if early != nil {
			out = out.WithContext(httptrace.WithClientTrace(out.Context(), &httptrace.ClientTrace{
				Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
					early.write(status, http.Header(h))
					return nil
				},
			}))
		}
		return p.transport.RoundTrip(out)
	}
}

// address points out at the origin, whatever the client's request named.
func (p *Proxy) address(out *http.Request, in *request) {
	target := in.target
	if in.rewritten {
		target = in.URL.RequestURI()
	}
	path, query, hasQuery := strings.Cut(target, "?")
	if target != "*" {
		path = p.prefix + path
	}
	out.URL = &url.URL{Scheme: p.origin.Scheme, Host: p.origin.Host, RawPath: path, RawQuery: query, ForceQuery: hasQuery}
	out.URL.Path, _ = url.PathUnescape(path) // The server has parsed it before.
	// net/url would encode some paths anew. Opaque is sent as it is, unless it reads as a host.
	if out.URL.EscapedPath() != path && !strings.HasPrefix(path, "//") && !strings.Contains(path, " ") {
		out.URL.Opaque = path
	}
	host := keyHost(in.scheme, in.host) // The origin must not tell apart what the key does not.
	if out.Host = host; p.useOriginHost {
		out.Host = p.origin.Host
	}

	// What is left of the client's forwarding fields comes from a trusted proxy.
	h := out.Header
	h["X-Forwarded-Host"], h["X-Forwarded-Proto"] = []string{host}, []string{in.scheme}
	for _, name := range [...]string{"Forwarded", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values := in.Header[name]; len(values) > 0 {
			h[name] = values
		}
	}
	h["X-Forwarded-For"] = in.forwardedFor()
	h.Add("Via", strings.TrimPrefix(in.Proto, "HTTP/")+" hearsay-"+p.cache.id)
}

// pass hands over what the cache has no part in: uploads, upgrades and the like.
func (p *Proxy) pass(w http.ResponseWriter, x *exchange) {
	reverse := httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { p.address(r.Out, &x.req) },
		Transport: origin(func(out *http.Request) (*http.Response, error) {
			return x.pass(p.passTransport.RoundTrip, out)
		}),
		ModifyResponse: func(*http.Response) error {
			keepUntyped(w.Header())
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, r *http.Request, err error) {
			if r.Context().Err() == nil {
				x.warn(r.Context(), "the origin failed", x.req.url(), err)
			}
			x.relay(w, x.errorResponse(err))
		},
		FlushInterval: -1,
		ErrorLog:      slog.NewLogLogger(x.node.Logger().Handler(), slog.LevelDebug),
	}
	reverse.ServeHTTP(w, x.req.Request)
}

// RoundTrip makes an origin an http.RoundTripper.
func (o origin) RoundTrip(r *http.Request) (*http.Response, error) { return o(r) }
