//go:build e2e

package cache_test

import "testing"

func TestE2EAMillionAbsentKeysEvictNothing(t *testing.T) { floodWithAbsentKeys(t, 1_000_000) }
