package main

import (
	"context"
	"fmt"
	"os"
)

func Example() {
	if err := run(context.Background(), os.Stdout, false); err != nil {
		fmt.Println(err)
	}
	// Output:
	// a: GET  /prices/tea        -> 200 300           database reads: 1
	// b: GET  /prices/tea        -> 200 300           database reads: 1
	// c: GET  /prices/tea        -> 200 300           database reads: 1
	// b: PUT  /prices/tea    350 -> 200 350           database reads: 1
	// a: GET  /prices/tea        -> 200 350           database reads: 1
	// b: GET  /prices/tea        -> 200 350           database reads: 1
	// c: GET  /prices/tea        -> 200 350           database reads: 1
	// c: POST /sale              -> 200 half price    database reads: 1
	// a: GET  /prices/tea        -> 200 175           database reads: 2
	// b: GET  /prices/tea        -> 200 175           database reads: 2
	// c: GET  /prices/tea        -> 200 175           database reads: 2
	// a: GET  /prices/coffee     -> 404 no such item  database reads: 3
	// b: GET  /prices/coffee     -> 404 no such item  database reads: 3
	// c: GET  /prices/coffee     -> 404 no such item  database reads: 3
}
