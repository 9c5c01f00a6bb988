package sysmem

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"syscall"
)

// unlimited is the limit of a cgroup that has none.
const unlimited = math.MaxInt64

// layout names the memory controller's files in one version of cgroups.
type layout struct {
	limits   []string // The lowest of them counts.
	usage    string
	inactive string // A field of memory.stat.
}

func layoutOf(v2 bool) layout {
	if v2 {
		// Past memory.high the kernel stalls the process, which for a cache is as bad as memory.max.
		return layout{limits: []string{"memory.max", "memory.high"}, usage: "memory.current", inactive: "inactive_file"}
	}
	return layout{limits: []string{"memory.limit_in_bytes"}, usage: "memory.usage_in_bytes", inactive: "total_inactive_file"}
}

// cgroup is one folder of the memory controller's hierarchy.
type cgroup struct {
	layout
	dir string
	// inherited is the limit of ancestors that the mount does not show, or unlimited.
	inherited int64
}

// discover lists the process's cgroup and its visible ancestors, innermost first.
func discover(root string, files *fileReader) ([]cgroup, error) {
	data, err := files.read(filepath.Join(root, "proc/self/cgroup"))
	if err != nil {
		return nil, err
	}
	member, ok := parseMembership(string(data))
	if !ok {
		return nil, nil
	}
	if data, err = files.read(filepath.Join(root, "proc/self/mountinfo")); err != nil {
		return nil, err
	}
	var cgroups []cgroup
	for _, dir := range member.folders(parseMounts(string(data))) {
		cgroups = append(cgroups, cgroup{layout: layoutOf(member.v2), dir: filepath.Join(root, dir), inherited: unlimited})
	}
	if member.v2 || len(cgroups) == 0 {
		return cgroups, nil
	}

	// Version 1 also tells the limit of the ancestors outside a container,
	// which is where some orchestrators set it.
	top := &cgroups[len(cgroups)-1]
	own, err := top.limit(files)
	if err != nil {
		return nil, err
	}
	inherited, err := top.stat(files, "hierarchical_memory_limit", unlimited)
	if inherited < own {
		top.inherited = inherited
	}
	return cgroups, err
}

// read returns the limit and the working set. Without a limit it reads no
// further: memory.stat is the one file that costs the kernel real work.
func (c cgroup) read(files *fileReader) (reading Reading, limited bool, err error) {
	limit, err := c.limit(files)
	if err != nil || limit == unlimited {
		return Reading{}, false, err
	}
	usage, err := c.number(files, c.usage, 0)
	if err != nil {
		return Reading{}, false, err
	}
	inactive, err := c.stat(files, c.inactive, 0)
	if err != nil {
		return Reading{}, false, err
	}
	return Reading{Total: limit, Used: max(usage-inactive, 0)}, true, nil
}

func (c cgroup) limit(files *fileReader) (int64, error) {
	lowest := c.inherited
	for _, name := range c.limits {
		limit, err := c.number(files, name, unlimited)
		if err != nil {
			return 0, err
		}
		// No process runs under a limit of 0: sandboxes that imitate cgroups mean "none" by it.
		if limit > 0 {
			lowest = min(lowest, limit)
		}
	}
	return lowest, nil
}

// number reads a file that holds one amount.
func (c cgroup) number(files *fileReader, name string, absent int64) (int64, error) {
	path := filepath.Join(c.dir, name)
	data, err := files.read(path)
	if err != nil || len(data) == 0 {
		return absent, err
	}
	n, err := parseAmount(data)
	if err != nil {
		return 0, fmt.Errorf("%s: %w", path, err)
	}
	return n, nil
}

// stat reads one field of memory.stat.
func (c cgroup) stat(files *fileReader, field string, absent int64) (int64, error) {
	path := filepath.Join(c.dir, "memory.stat")
	data, err := files.read(path)
	if err != nil {
		return absent, err
	}
	value, ok := statField(data, field)
	if !ok {
		return absent, nil
	}
	n, err := parseAmount(value)
	if err != nil {
		return 0, fmt.Errorf("%s: %s: %w", path, field, err)
	}
	return n, nil
}

// fileReader reads small files into one buffer, which each read overwrites.
type fileReader struct{ buf bytes.Buffer }

// read returns nothing, and no error, for a file that is absent or forbidden,
// or whose cgroup was removed during the read.
func (r *fileReader) read(path string) ([]byte, error) {
	r.buf.Reset()
	f, err := os.Open(path)
	if err == nil {
		_, err = r.buf.ReadFrom(f)
		_ = f.Close()
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.ENODEV) {
		return nil, nil
	}
	return r.buf.Bytes(), err
}
