// Service runs three instances of a small price service in one process, each
// with its own node and HTTP port, over one database. It shows that a write
// through one instance changes what all three read.
//
// With -serve it keeps running afterwards, for curl.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"os/signal"
	"strings"
)

func main() {
	serve := flag.Bool("serve", false, "keep serving after the demonstration, until interrupted")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Stdout, *serve)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer, serve bool) error {
	db := &database{prices: map[string]int{"tea": 300}}
	var instances []*instance
	var join []string
	for _, name := range []string{"a", "b", "c"} {
		in, err := start(ctx, name, db, join)
		if err != nil {
			return err
		}
		defer in.close()
		instances, join = append(instances, in), append(join, in.clusterAddress())
	}
	a, b, c := instances[0], instances[1], instances[2]

	for _, step := range []struct {
		on                 []*instance
		method, path, body string
	}{
		{[]*instance{a, b, c}, http.MethodGet, "/prices/tea", ""},
		{[]*instance{b}, http.MethodPut, "/prices/tea", "350"},
		{[]*instance{a, b, c}, http.MethodGet, "/prices/tea", ""},
		{[]*instance{c}, http.MethodPost, "/sale", ""},
		{[]*instance{a, b, c}, http.MethodGet, "/prices/tea", ""},
		{[]*instance{a, b, c}, http.MethodGet, "/prices/coffee", ""},
	} {
		for _, in := range step.on {
			reply, err := call(ctx, step.method, in.url+step.path, step.body)
			if err != nil {
				return err
			}
			fmt.Fprintf(out, "%s: %-4s %-14s %-3s -> %-17s database reads: %d\n",
				in.node.Name(), step.method, step.path, step.body, reply, db.reads.Load())
		}
	}

	if serve {
		fmt.Fprintf(out, "\nTry:\n  curl -X PUT -d 99 %s/prices/tea\n  curl -i %s/prices/tea\n  curl -X POST %s/sale\n", a.url, b.url, c.url)
		<-ctx.Done()
	}
	return nil
}

func call(ctx context.Context, method, url, body string) (string, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	return fmt.Sprint(resp.StatusCode, " ", strings.TrimSpace(string(reply))), err
}
