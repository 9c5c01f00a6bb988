package nuker

import (
	"testing"

	"github.com/hearsay-cache/hearsay/internal/sysmem"
)

func TestAllowance(t *testing.T) {
	const mib = 1 << 20
	pool := func(total, used int64) sysmem.Reading { return sysmem.Reading{Total: total * mib, Used: used * mib} }
	for name, c := range map[string]struct {
		readings       []sysmem.Reading
		resident, want int64
	}{
		"room to grow":             {[]sysmem.Reading{pool(1000, 300)}, 100, 300},
		"the overshoot comes off":  {[]sysmem.Reading{pool(1000, 530)}, 100, 70},
		"others take everything":   {[]sysmem.Reading{pool(1000, 990)}, 100, 8},
		"the cgroup is tighter":    {[]sysmem.Reading{pool(8000, 300), pool(400, 150)}, 100, 150},
		"the host is tighter":      {[]sysmem.Reading{pool(8000, 4010), pool(400, 150)}, 100, 90},
		"never over the fraction":  {[]sysmem.Reading{pool(1000, 0)}, 100, 500},
		"a pool smaller than that": {[]sysmem.Reading{pool(10, 10)}, 0, 5},
	} {
		if got := allowance(0.5, c.readings, c.resident*mib); got != c.want*mib {
			t.Errorf("%s: %d MiB, want %d", name, got/mib, c.want)
		}
	}
}
