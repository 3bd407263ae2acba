// Package provision makes the secrets for the topology in compose.yaml, in a folder for each
// part of it, so that no part is given what another needs.
package provision

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/disk"
	"github.com/breakglass/breakglass/internal/keys"
)

// operator restores backups, as the NATS user who may do anything, and with the api's key.
const operator = "operator"

// Run fills the folders under dir, and reports whether it had to. Once it has finished, it never writes again.
func Run(dir string) (made bool, err error) {
	// Only a run that was cut short, before any service could start, is done over.
	unfinished := filepath.Join(dir, operator, "unfinished")
	existing, _ := filepath.Glob(filepath.Join(dir, "*", "*.key")) // the pattern is well formed
	if _, err := os.Stat(unfinished); errors.Is(err, fs.ErrNotExist) && len(existing) > 0 {
		return false, nil
	}
	w := writer{dir: dir}
	w.put(operator, "unfinished", "")
	w.roleKeys()
	w.certificates()
	w.passwords()
	if w.err != nil {
		return false, w.err
	}
	return true, os.Remove(unfinished)
}

// A writer writes files until one fails.
type writer struct {
	dir string
	err error
}

func (w *writer) put(part, name, content string) {
	mode := fs.FileMode(0o600)
	if part == "postgres" { // read by the image's own user; only that container mounts the folder
		mode = 0o644
	}
	if w.err == nil {
		w.err = os.MkdirAll(filepath.Join(w.dir, part), 0o750)
	}
	if w.err == nil {
		w.err = disk.WriteFile(filepath.Join(w.dir, part, name), []byte(content), mode)
	}
}

func (w *writer) roleKeys() {
	scratch := keys.Dir(filepath.Join(w.dir, operator, "scratch"))
	defer os.RemoveAll(string(scratch))
	_, err := scratch.Generate()
	w.err = errors.Join(w.err, err)
	deal := func(part, path string) {
		content, err := os.ReadFile(path)
		w.err = errors.Join(w.err, err)
		w.put(part, filepath.Base(path), string(content))
	}
	for _, role := range events.Roles() {
		deal(string(role), scratch.KeyPath(role))
		deal(string(role), scratch.TrustedPath())
	}
	deal(operator, scratch.KeyPath(events.API))
	deal(operator, scratch.TrustedPath())
}

func (w *writer) passwords() {
	var nats strings.Builder
	for _, user := range append(events.Roles(), operator) {
		password := rand.Text()
		w.put(string(user), "nats-password", password)
		fmt.Fprintf(&nats, "%s_PASSWORD: %q\n", strings.ToUpper(string(user)), password)
	}
	w.put("nats", "passwords.conf", nats.String())

	w.put("api", "emergency-key", rand.Text()+rand.Text())

	api, projector := rand.Text(), rand.Text()
	w.put("api", "postgres-password", api)
	w.put("projector", "postgres-password", projector)
	w.put("postgres", "superuser-password", rand.Text())
	w.put("postgres", "roles.sql", fmt.Sprintf(`CREATE ROLE breakglass_reader NOLOGIN;
CREATE ROLE api LOGIN PASSWORD '%s' IN ROLE breakglass_reader;
CREATE ROLE projector LOGIN PASSWORD '%s';
CREATE DATABASE breakglass OWNER projector;
`, api, projector))
}
