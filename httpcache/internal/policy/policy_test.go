package policy

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"
)

var (
	noon    = time.Date(2026, 1, 11, 12, 0, 0, 0, time.UTC)
	gateway = Rules{Shared: true, Gateway: true}
	client  = Rules{Shared: true}
	private = Rules{}
)

func header(text string) http.Header {
	h := http.Header{}
	for line := range strings.SplitSeq(text, "\n") {
		name, value, _ := strings.Cut(line, ": ")
		h.Add(name, value)
	}
	return h
}

func TestAssess(t *testing.T) {
	const hourAgo, inAnHour = "Sun, 11 Jan 2026 11:00:00 GMT", "Sun, 11 Jan 2026 13:00:00 GMT"
	withDefault := Rules{Shared: true, DefaultTTL: time.Minute}
	for _, tc := range []struct {
		rules    Rules
		resp     Response
		header   string
		lifetime time.Duration
		refusal  Refusal
	}{
		{rules: gateway, header: "Cache-Control: max-age=1, s-maxage=2\nExpires: " + inAnHour, lifetime: 2 * time.Second},
		{rules: private, header: "Cache-Control: max-age=1, s-maxage=2, private", lifetime: time.Second},
		{rules: gateway, header: "Expires: " + inAnHour, lifetime: time.Hour},
		{rules: gateway, header: "Expires: " + inAnHour + "\nDate: " + hourAgo, lifetime: 2 * time.Hour},
		{rules: withDefault, header: "Expires: 0", refusal: NoLifetime},
		{rules: gateway, header: "Cache-Control: no-cache, max-age=60\nEtag: \"1\""},
		{rules: gateway, resp: Response{Status: 404}, header: "Etag: \"1\"", refusal: NoLifetime},

		{rules: gateway, header: "Last-Modified: " + hourAgo, lifetime: 6 * time.Minute},
		{rules: gateway, header: "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT", lifetime: 24 * time.Hour},
		{rules: gateway, header: "Last-Modified: " + inAnHour},
		{rules: gateway, header: "X: 1", refusal: NoLifetime},
		{rules: withDefault, header: "Last-Modified: " + hourAgo, lifetime: time.Minute},
		{rules: withDefault, resp: Response{Status: 500}, header: "X: 1", refusal: NoLifetime},
		{rules: withDefault, resp: Response{Cookie: true}, header: "Last-Modified: " + hourAgo, refusal: NoLifetime},
		{rules: withDefault, resp: Response{Cookie: true}, header: "Etag: \"1\""},
		{rules: withDefault, resp: Response{Cookie: true}, header: "Vary: cookie", lifetime: time.Minute},

		{rules: gateway, header: "Cache-Control: no-store\nCDN-Cache-Control: max-age=5", lifetime: 5 * time.Second},
		{rules: client, header: "Cache-Control: no-store\nCDN-Cache-Control: max-age=5", refusal: NoStore},
		{rules: gateway, header: "Cache-Control: max-age=5\nCDN-Cache-Control: private", refusal: Private},
		{rules: gateway, header: "Cache-Control: max-age=5\nCDN-Cache-Control: max-age=9, &", lifetime: 5 * time.Second},
		{rules: gateway, header: "Expires: " + inAnHour + "\nCDN-Cache-Control: other", refusal: NoLifetime},
		{rules: gateway, header: "Hearsay-Cache-Control: max-age=7\nCDN-Cache-Control: no-store", lifetime: 7 * time.Second},

		{rules: gateway, header: "Cache-Control: max-age=5, no-store, must-understand", lifetime: 5 * time.Second},
		{rules: gateway, resp: Response{Status: 299}, header: "Cache-Control: max-age=5, must-understand", refusal: Status},
		{rules: gateway, resp: Response{Status: 206}, header: "Cache-Control: max-age=5", refusal: Status},
		{rules: gateway, resp: Response{Status: 429}, header: "Cache-Control: max-age=5", refusal: Status},
		{rules: gateway, resp: Response{Authorized: true}, header: "Cache-Control: max-age=5", refusal: Authorization},
		{rules: gateway, resp: Response{Authorized: true}, header: "Cache-Control: s-maxage=5", lifetime: 5 * time.Second},
		{rules: private, header: "Cache-Control: max-age=5\nSet-Cookie: a=b", refusal: SetCookie},
		{rules: gateway, header: "Cache-Control: max-age=5\nVary: a\nVary: *", refusal: VaryAll},
		{rules: gateway, header: "Cache-Control: max-age=5\nContent-Type: Text/Event-Stream; x=y", refusal: Stream},
	} {
		if tc.resp.Header, tc.resp.Received = header(tc.header), noon; tc.resp.Status == 0 {
			tc.resp.Status = http.StatusOK
		}
		if terms, refusal := tc.rules.Assess(tc.resp); refusal != tc.refusal || terms.Lifetime != tc.lifetime {
			t.Errorf("%+v, %+v:\ngot %v, %q; want %v, %q", tc.rules, tc.resp, terms.Lifetime, refusal, tc.lifetime, tc.refusal)
		}
	}
}

func TestQualifiedDirectivesOmitFields(t *testing.T) {
	resp := Response{Status: 200, Header: header(`Cache-Control: max-age=5, no-cache="a", private="b"`)}
	for rules, want := range map[Rules][]string{gateway: {"Age", "Set-Cookie", "A", "B"}, private: {"Age", "Set-Cookie", "A"}} {
		if terms, refusal := rules.Assess(resp); refusal != Storable || !slices.Equal(terms.Omit, want) {
			t.Errorf("%+v omits %q (%q), want %q", rules, terms.Omit, refusal, want)
		}
	}
}

func TestConfirms(t *testing.T) {
	stored := header("Etag: \"1\"\nLast-Modified: a\nContent-Length: 5")
	for text, want := range map[string][2]bool{ // by a 304, by a HEAD
		"X: 1": {true, true}, `Etag: W/"1"`: {true, false}, `Etag: "2"`: {false, false},
		"Etag: \"1\"\nLast-Modified: b": {true, false}, "Last-Modified: b": {false, false}, "Content-Length: 0": {true, false},
	} {
		if got := [2]bool{Confirms(stored, header(text)), HeadConfirms(stored, header(text))}; got != want {
			t.Errorf("%q: %v, want %v", text, got, want)
		}
	}
}
