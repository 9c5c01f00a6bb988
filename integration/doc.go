// Package integration holds the tests that span real nodes and real processes.
// They use the public API only, and talk over loopback, or, under the build tag
// e2e, inside network namespaces of their own.
package integration
