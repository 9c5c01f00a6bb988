package server

import (
	"crypto/tls"
	"fmt"
	"maps"
	"slices"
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
	if err := s.applySources(); err != nil {
		s.logger.Error("reload refused; nothing changed", "error", strings.ReplaceAll(err.Error(), "\n", " | "))
		return
	}
	s.settingsChanged("reloaded")
}

// applySources reads the settings and the certificate again, and applies all or nothing.
func (s *server) applySources() error {
	loaded, err := Check(s.Sources)
	if err != nil {
		return err
	}
	// A file is empty for a moment while it is saved, and the default memory limit is most of the machine.
	usesFile := s.takesFromFile(loaded)
	if s.usesFile && !usesFile {
		return fmt.Errorf("%s no longer sets anything, as if half saved; to go back to a default, write it there", s.Sources.File)
	}
	pair, err := readCertificate(loaded.Config)
	if err != nil {
		return err
	}
	err = s.node.Reconfigure(func(c *config.Config) error {
		*c = loaded.Config
		return nil
	})
	if err != nil {
		return err
	}
	s.usesFile = usesFile
	s.certificate.Store(pair)
	s.warn(loaded)
	return nil
}

// takesFromFile reports whether any setting in force came from the configuration file.
func (s *server) takesFromFile(loaded config.Loaded) bool {
	return s.Sources.File != "" && slices.ContainsFunc(slices.Collect(maps.Values(loaded.Origins)), func(origin string) bool {
		return strings.Contains(origin, s.Sources.File+":")
	})
}

// settingsChanged follows a change of the node's settings, and logs what it was.
func (s *server) settingsChanged(message string) {
	s.changing.Lock()
	defer s.changing.Unlock()
	cfg := s.node.Config()
	before, after := s.settings, cfg.Settings()
	var changed []string
	for i, setting := range after {
		if setting.Value != before[i].Value {
			changed = append(changed, setting.Name+"="+setting.Value)
		}
	}
	s.settings = after
	s.applyLive(cfg)
	s.logger.Info(message, "changed", strings.Join(changed, " "))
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
