package heap

import "testing"

func TestPercentLeavesAFixedHeadroom(t *testing.T) {
	for _, c := range []struct {
		limit, live int64
		want        int
	}{
		{256 << 20, 0, maxPercent},
		{256 << 20, 12 << 20, 100},
		{256 << 20, 60 << 20, 20},
		{256 << 20, 1 << 30, minPercent},
		{4 << 30, 256 << 20, 50},
		{1 << 40, 512 << 20, 50},
	} {
		if got := percent(c.live, headroom(c.limit)); got != c.want {
			t.Errorf("with a limit of %d and %d live: got %d, want %d", c.limit, c.live, got, c.want)
		}
	}
}
