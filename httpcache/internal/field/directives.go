package field

import (
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
)

// Delta is the argument of a directive that takes seconds.
type Delta struct {
	Value time.Duration
	Set   bool
}

// Or returns the argument, or fallback if the directive is absent.
func (d Delta) Or(fallback time.Duration) time.Duration {
	if d.Set {
		return d.Value
	}
	return fallback
}

// Directives are the cache directives of a request or a response (RFC 9111,
// section 5.2, and RFC 5861).
type Directives struct {
	MaxAge, SMaxAge, MinFresh, MaxStale Delta
	StaleWhileRevalidate, StaleIfError  Delta

	NoStore, NoCache, NoTransform, OnlyIfCached     bool
	Private, Public                                 bool
	MustRevalidate, ProxyRevalidate, MustUnderstand bool

	// NoCacheFields and PrivateFields are the arguments of the qualified forms,
	// which leave NoCache and Private false.
	NoCacheFields, PrivateFields []string
}

// CacheControl parses a Cache-Control field. Of a repeated directive the first
// counts, and malformed seconds count as 0.
func CacheControl(lines []string) Directives {
	var d Directives
	for member := range Members(lines) {
		name, argument, _ := strings.Cut(member, "=")
		// Some senders separate with semicolons or spaces. Their restrictions still hold.
		if !strings.Contains(member, `"`) && strings.ContainsAny(member, "; \t") {
			d.addRestrictions(strings.ToLower(member))
		}
		d.add(strings.ToLower(trim(name)), unquote(argument))
	}
	return d
}

func (d *Directives) addRestrictions(member string) {
	for word := range strings.FieldsFuncSeq(member, func(r rune) bool { return r == ';' || r == ' ' || r == '\t' }) {
		if word == "private" || word == "no-store" || word == "no-cache" {
			d.add(word, "")
		}
	}
}

func (d *Directives) add(name, argument string) {
	if delta := d.delta(name); delta != nil {
		value := deltaSeconds(argument)
		if name == "max-stale" && argument == "" {
			value = MaxDelta
		}
		if !delta.Set {
			*delta = Delta{value, true}
		}
		return
	}
	switch name {
	case "no-cache":
		fields := Names([]string{argument})
		d.NoCache, d.NoCacheFields = d.NoCache || fields == nil, append(d.NoCacheFields, fields...)
	case "private":
		fields := Names([]string{argument})
		d.Private, d.PrivateFields = d.Private || fields == nil, append(d.PrivateFields, fields...)
	case "no-store":
		d.NoStore = true
	case "no-transform":
		d.NoTransform = true
	case "only-if-cached":
		d.OnlyIfCached = true
	case "public":
		d.Public = true
	case "must-revalidate":
		d.MustRevalidate = true
	case "proxy-revalidate":
		d.ProxyRevalidate = true
	case "must-understand":
		d.MustUnderstand = true
	}
}

func (d *Directives) delta(name string) *Delta {
	switch name {
	case "max-age":
		return &d.MaxAge
	case "s-maxage":
		return &d.SMaxAge
	case "min-fresh":
		return &d.MinFresh
	case "max-stale":
		return &d.MaxStale
	case "stale-while-revalidate":
		return &d.StaleWhileRevalidate
	case "stale-if-error":
		return &d.StaleIfError
	}
	return nil
}

// Targeted parses a targeted field such as CDN-Cache-Control (RFC 9213). It
// reports false for one that is absent, empty or malformed, which is ignored.
func Targeted(lines []string) (Directives, bool) {
	var d Directives
	if len(lines) == 0 {
		return d, false
	}
	dictionary, err := httpsfv.UnmarshalDictionary(lines)
	if err != nil || len(dictionary.Names()) == 0 {
		return d, false
	}
	for _, name := range dictionary.Names() {
		member, _ := dictionary.Get(name)
		item, _ := member.(httpsfv.Item)
		if delta := d.delta(name); delta != nil {
			if seconds, ok := item.Value.(int64); ok {
				*delta = Delta{time.Duration(min(max(seconds, 0), int64(MaxDelta/time.Second))) * time.Second, true}
			}
		} else if on, isBool := item.Value.(bool); on || !isBool {
			argument, _ := item.Value.(string)
			d.add(name, argument)
		}
	}
	return d, true
}
