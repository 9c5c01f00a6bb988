package server

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/hearsay-cache/hearsay/config"
)

// certificate is the proxy's present certificate.
type certificate struct {
	atomic.Pointer[tls.Certificate]
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.Load(), nil }

// readCertificate returns nil if cfg asks for no TLS.
func readCertificate(cfg config.Config) (*tls.Certificate, error) {
	if cfg.TLSCertFile == "" {
		return nil, nil
	}
	pair, err := tls.LoadX509KeyPair(cfg.TLSCertFile, cfg.TLSKeyFile)
	if err != nil {
		return nil, fmt.Errorf("tls_cert_file and tls_key_file: %w", err)
	}
	return &pair, nil
}

func (s *server) reload() {
	changed, err := s.applySources()
	if err != nil {
		s.logger.Error("reload refused; nothing changed", "error", strings.ReplaceAll(err.Error(), "\n", " | "))
		return
	}
	s.logger.Info("reloaded", "changed", strings.Join(changed, " "))
}

// applySources reads the settings and the certificate again, and applies all or nothing.
func (s *server) applySources() (changed []string, err error) {
	loaded, err := Check(s.Sources)
	if err != nil {
		return nil, err
	}
	pair, err := readCertificate(loaded.Config)
	if err != nil {
		return nil, err
	}
	err = s.node.Reconfigure(func(c *config.Config) error {
		next := loaded.Config
		next.NodeName = cmp.Or(next.NodeName, c.NodeName)
		before := c.Settings()
		for i, setting := range next.Settings() {
			if setting.Value != before[i].Value {
				changed = append(changed, setting.Name+"="+setting.Value)
			}
		}
		*c = next
		return nil
	})
	if err != nil {
		return nil, err
	}
	s.certificate.Store(pair)
	s.applyLive(loaded.Config)
	s.warn(loaded)
	return changed, nil
}

// applyLive puts in force the live settings that are not the node's.
func (s *server) applyLive(cfg config.Config) {
	s.level.Set(cfg.LogLevel)
	s.accessLog.Store(cfg.AccessLog)
}

func (s *server) warn(loaded config.Loaded) {
	for _, warning := range loaded.Warnings {
		s.logger.Warn(warning)
	}
}
