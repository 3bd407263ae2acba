// Package cli is the work of the commands that talk to a server from anywhere, built on the client.
package cli

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"runtime"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/cli/share"
)

// The environment variables that sign in without a browser.
const (
	emergencyKeyVariable = "BREAKGLASS_EMERGENCY_KEY"
	bearerVariable       = "BREAKGLASS_BEARER"
)

const serverVariable = "BREAKGLASS_SERVER"

// A Remote is one run of a command against one server.
type Remote struct {
	*client.Client
	// In is read for a pasted result. Progress goes to Err, so that standard output holds only results.
	In        io.Reader
	Err       io.Writer
	NoBrowser bool
	// Shared is where the commands on this machine offer their grants to each other.
	Shared share.Folder

	saved credentials
	// pasting is a read of In that is under way.
	pasting chan paste
}

// Connect finds the server, and whatever signs the caller in to it. It makes no call.
func Connect(server string) (*Remote, error) {
	saved, err := loadCredentials()
	if err != nil {
		return nil, err
	}
	if server, err = address(cmp.Or(server, os.Getenv(serverVariable), saved.Default)); err != nil {
		return nil, err
	}
	r := &Remote{Client: &client.Client{Server: server, Header: http.Header{}}, In: os.Stdin, Err: os.Stderr, Shared: share.UserFolder(), saved: saved}
	r.HTTP = r.newHTTPClient()
	switch key, bearer := strings.TrimSpace(os.Getenv(emergencyKeyVariable)), strings.TrimSpace(os.Getenv(bearerVariable)); {
	case key != "":
		r.Header.Set("X-Emergency-Key", key)
	case bearer != "":
		r.Header.Set("Authorization", "Bearer "+bearer)
	case saved.cookie(server) != "":
		r.Header.Set("Cookie", saved.cookie(server))
	}
	return r, nil
}

func address(typed string) (string, error) {
	if typed = strings.TrimSpace(typed); typed == "" {
		return "", errors.New("name the server with --server or BREAKGLASS_SERVER, or run `breakglass login --server URL` once")
	}
	if !strings.Contains(typed, "://") {
		scheme := "https://"
		if u, err := url.Parse("//" + typed); err == nil && setting.Loopback(u.Hostname()) {
			scheme = "http://"
		}
		typed = scheme + typed
	}
	var server setting.URL
	if err := server.UnmarshalText([]byte(typed)); err != nil {
		return "", fmt.Errorf("the server's address %w", err)
	}
	return server.Base(), nil
}

func (r *Remote) sayf(format string, args ...any) {
	fmt.Fprintln(r.Err, text.Visible(fmt.Sprintf(format, args...)))
}

// Advise adds to an error what to do about it at the command line.
func Advise(err error) error {
	call, _ := errors.AsType[*url.Error](err)
	_, unknownAuthority := errors.AsType[x509.UnknownAuthorityError](err)
	switch {
	case call != nil && unknownAuthority && runtime.GOOS == "darwin":
		return fmt.Errorf("%w; for a private certificate authority, add its certificate to the keychain", err)
	case call != nil && unknownAuthority:
		return setting.AdviseOnAuthority(err, "SSL_CERT_FILE")
	case client.Code(err) == "unauthenticated" && os.Getenv(emergencyKeyVariable) == "":
		return fmt.Errorf("%w\nRun `breakglass login`, or set %s if the usual sign-in is down", err, emergencyKeyVariable)
	case client.Code(err) == "unauthenticated":
		return fmt.Errorf("the key in %s is wrong, or not allowed from this address; unset it to use your login", emergencyKeyVariable)
	case errors.Is(err, context.Canceled):
		return errors.New("interrupted")
	}
	return err
}
