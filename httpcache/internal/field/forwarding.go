package field

import "strings"

// Forwarding says what a request field claims about a request's way here.
type Forwarding uint8

// The kinds of Forwarding.
const (
	NotForwarding Forwarding = iota
	AboutClient              // Who sent the request, or when: different for each request.
	AboutTarget              // Which URL it was for: an origin may build its response from that.
)

// ForwardingKind classifies a canonical field name. An underscore counts as a
// hyphen, as it does for origins that see fields as CGI variables.
func ForwardingKind(name string) Forwarding {
	if name == "" || name[0] != 'X' && name[0] != 'F' && name[0] != 'T' {
		return NotForwarding
	}
	name = strings.ReplaceAll(strings.ToLower(name), "_", "-")
	switch name {
	case "forwarded", "x-forwarded-host", "x-forwarded-proto", "x-forwarded-protocol", "x-forwarded-port",
		"x-forwarded-scheme", "x-forwarded-ssl", "x-forwarded-prefix", "x-forwarded-uri", "x-forwarded-path",
		"x-original-url", "x-original-host", "x-rewrite-url", "x-host":
		return AboutTarget
	case "x-real-ip", "x-client-ip", "true-client-ip":
		return AboutClient
	}
	if strings.HasPrefix(name, "x-forwarded-") {
		return AboutClient
	}
	return NotForwarding
}

// ForwardedTarget returns a Forwarded field (RFC 7239) without its "for" and
// "by" pairs, which leaves what it claims about the URL.
func ForwardedTarget(lines []string) string {
	var kept []string
	for element := range Members(lines) {
		for pair := range strings.SplitSeq(element, ";") {
			name, value, _ := strings.Cut(trim(pair), "=")
			if !strings.EqualFold(name, "for") && !strings.EqualFold(name, "by") || strings.Contains(value, "=") {
				kept = append(kept, trim(pair))
			}
		}
	}
	return strings.Join(kept, ";")
}
