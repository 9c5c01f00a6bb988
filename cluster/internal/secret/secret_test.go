package secret

import (
	"crypto/ed25519"
	"encoding/hex"
	"testing"
)

// Released nodes derive these keys, so they can never change.
func TestGoldenKeys(t *testing.T) {
	gossip, link, err := derive("open sesame")
	if err != nil {
		t.Fatal(err)
	}
	if got := hex.EncodeToString(append(gossip[:32:32], link[:ed25519.SeedSize]...)); got != "a7e00f1515c50aeb17e612b67718bc2ad2efacb57c7a025825457b161b800962044ccfc99db25fd88d3ba9a20ff1e0e273fbfb502552fd98dca5e41020980653" {
		t.Errorf("the gossip key and the link's seed are %s", got)
	}
}
