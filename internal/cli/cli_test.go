package cli

import (
	"os"
	"strings"
	"testing"
)

// isolate gives a test an empty home, and none of the variables that name a server or sign in.
func isolate(t *testing.T) {
	t.Setenv("HOME", t.TempDir())
	for _, name := range []string{"XDG_CONFIG_HOME", "BREAKGLASS_SERVER", emergencyKeyVariable, bearerVariable, TokenVariable, "PGSSLROOTCERT", "SSL_CERT_FILE"} {
		t.Setenv(name, "")
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestAnAddressGetsTLSUnlessItIsThisMachine(t *testing.T) {
	for typed, want := range map[string]string{
		" glass.example.com ": "https://glass.example.com", "localhost:8080": "http://localhost:8080", "[::1]:8080": "http://[::1]:8080",
		"https://glass.example.com/": "https://glass.example.com", "localhost.example.com": "https://localhost.example.com", "": "", "ftp://glass.example.com": "",
	} {
		if got, err := address(typed); got != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v", typed, got, err)
		}
	}
}

func TestACookieGoesOnlyToItsOwnServer(t *testing.T) {
	isolate(t)
	for _, name := range []string{"first", "second"} {
		if err := must(loadCredentials()).save("https://"+name+".example.com", name); err != nil {
			t.Fatal(err)
		}
	}
	for server, want := range map[string]string{"": "second", "first.example.com": "first", "other.example.com": ""} {
		if got := must(Connect(server)).Header.Get("Cookie"); got != want {
			t.Errorf("%q gets the cookie %q", server, got)
		}
	}
	if mode := must(os.Stat(must(credentialsPath()))).Mode().Perm(); mode != 0o600 {
		t.Errorf("the file's mode is %v", mode)
	}
	t.Setenv(emergencyKeyVariable, " key\n")
	if h := must(Connect("")).Header; h.Get("X-Emergency-Key") != "key" || h.Get("Cookie") != "" {
		t.Errorf("with an emergency key, the headers are %v", h)
	}
}

func TestBrokenCredentialsAreNamed(t *testing.T) {
	isolate(t)
	if err := new(credentials).save("https://glass.example.com", "cookie"); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(must(credentialsPath()), []byte("{"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Connect(""); err == nil || !strings.Contains(err.Error(), "credentials.json cannot be read; delete it") {
		t.Errorf("got %v", err)
	}
}

func TestOnlyAYesConfirms(t *testing.T) {
	confirm := Confirmer(t.Context(), strings.NewReader("y\n YES \r\n\nno\nyes please\n"), new(strings.Builder))
	for i, want := range []bool{true, true, false, false, false} {
		if got, err := confirm("Go on?"); got != want || err != nil {
			t.Errorf("answer %d: got %v, %v", i, got, err)
		}
	}
	if got, err := confirm("Go on?"); got || err == nil {
		t.Errorf("at the end of the input: got %v, %v", got, err)
	}
}
