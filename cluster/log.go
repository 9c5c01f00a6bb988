package cluster

import (
	"context"
	"log/slog"
	"time"
)

// logQueue bounds the lines that wait for the logger. More are dropped.
const logQueue = 256

// log queues a line. Most are made under mu, or under memberlist's lock, and a
// logger that blocks must not stop the cluster.
func (c *Cluster) log(level slog.Level, message string, args ...any) {
	if !c.opts.Logger.Enabled(context.Background(), level) {
		return
	}
	line := slog.NewRecord(time.Now(), level, message, 0)
	line.Add(args...)
	select {
	case c.lines <- &line:
	default:
	}
}

func (c *Cluster) writeLog() {
	write := func(line *slog.Record) { _ = c.opts.Logger.Handler().Handle(context.Background(), *line) }
	for {
		select {
		case line := <-c.lines:
			write(line)
		case <-c.ctx.Done():
			for len(c.lines) > 0 {
				write(<-c.lines)
			}
			return
		}
	}
}
