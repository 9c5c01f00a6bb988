// Package secret turns the cluster's passphrases into the keys for gossip and
// for the links. Every node derives the same Ed25519 key from a passphrase, and
// a link is TLS 1.3 in which each side proves that it has an accepted one.
// Nothing depends on the clock. The derivation is part of the link protocol.
package secret

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"slices"
)

// rounds slows the guessing of a weak passphrase from its public key.
const rounds = 200_000

// ErrUnknown is what a handshake fails with on the side that does not accept the other's secret.
var ErrUnknown = errors.New("the peer's key is from no accepted secret")

// Keys are what one node uses.
type Keys struct {
	// Gossip holds memberlist's keys, the one in use first.
	Gossip [][]byte
	// TLS serves both as client and as server.
	TLS *tls.Config
}

func derive(passphrase string) (gossip []byte, link ed25519.PrivateKey, err error) {
	master, err := pbkdf2.Key(sha256.New, passphrase, []byte("hearsay cluster secret"), rounds, 32)
	if err != nil {
		return nil, nil, err
	}
	both, err := hkdf.Expand(sha256.New, master, "hearsay gossip and link keys", 32+ed25519.SeedSize)
	if err != nil {
		return nil, nil, err
	}
	return both[:32], ed25519.NewKeyFromSeed(both[32:]), nil
}

// Derive returns the keys of a node that uses one passphrase, and accepts others too.
func Derive(used string, accepted []string) (*Keys, error) {
	var (
		keys  Keys
		links []ed25519.PrivateKey
	)
	for _, passphrase := range append([]string{used}, accepted...) {
		gossip, link, err := derive(passphrase)
		if err != nil {
			return nil, err
		}
		keys.Gossip, links = append(keys.Gossip, gossip), append(links, link)
	}
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, links[0].Public(), links[0])
	if err != nil {
		return nil, err
	}
	keys.TLS = &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: links[0]}},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		// Frames are written whole, so small records would only add system calls.
		DynamicRecordSizingDisabled: true,
		InsecureSkipVerify:          true, //nolint:gosec // There is no authority or host name: VerifyConnection pins the key.
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) > 0 && slices.ContainsFunc(links, func(link ed25519.PrivateKey) bool {
				return ed25519.PublicKey(link[ed25519.SeedSize:]).Equal(state.PeerCertificates[0].PublicKey)
			}) {
				return nil
			}
			return ErrUnknown
		},
	}
	return &keys, nil
}
