package httpcache

import (
	"strconv"
	"time"
)

// A result is how a lookup ended.
type result uint8

const (
	resultMiss        result = iota // Nothing is stored for the URL.
	resultVaryMiss                  // Only other variants are.
	resultExpired                   // The stored response needs validating.
	resultReload                    // It is fresh, but not fresh enough for the client.
	resultUncacheable               // The URL is marked.
	resultBypass                    // The request is not one for a cache.
	resultHit
	resultStale
	resultCollapsed // Another request's fetch stored the response.
	results
)

func (r result) String() string {
	return [results]string{"miss", "vary_miss", "expired", "reload", "uncacheable", "bypass", "hit", "stale", "collapsed"}[r]
}

// forward is the result as a reason to go forward in Cache-Status, or "".
func (r result) forward() string {
	return [results]string{"uri-miss", "vary-miss", "stale", "request", "uri-miss", "bypass"}[r]
}

// Details that more than one place sets or reads.
const (
	detailIfError        = "stale-if-error"
	detailMustRevalidate = "must-revalidate"
)

// cacheStatus is this cache's member of the Cache-Status field (RFC 9211).
type cacheStatus struct {
	result, waitedFor result
	method            bool // It was bypassed for its method.
	stored            bool
	originStatus      int
	ttl               time.Duration
	hasTTL            bool
	detail            string // a token
}

func (s *cacheStatus) append(b []byte) []byte {
	switch b = append(b, "Hearsay"...); {
	case s.method:
		b = append(b, "; fwd=method"...)
	case s.result == resultCollapsed:
		b = append(append(append(b, "; fwd="...), s.waitedFor.forward()...), "; collapsed"...)
	case s.result == resultHit || s.result == resultStale:
		b = append(b, "; hit"...)
	default:
		b = append(append(b, "; fwd="...), s.result.forward()...)
	}
	if s.originStatus != 0 {
		b = strconv.AppendInt(append(b, "; fwd-status="...), int64(s.originStatus), 10)
	}
	if s.stored {
		b = append(b, "; stored"...)
	}
	if s.hasTTL {
		seconds := int64(s.ttl / time.Second)
		if s.ttl%time.Second < 0 {
			seconds-- // Rounded down, so that stale is always negative.
		}
		b = strconv.AppendInt(append(b, "; ttl="...), seconds, 10)
	}
	if s.detail != "" {
		b = append(append(b, "; detail="...), s.detail...)
	}
	return b
}

func (s *cacheStatus) String() string { return string(s.append(nil)) }
