package mysql

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

func TestUpstreamMustBeAPlainURL(t *testing.T) {
	for upstream, want := range map[string]string{
		"mysql://rescue:a%40b@db/billing":          "",
		"mariadb://rescue@[::1]:3307":              "",
		"rescue:hunter2@tcp(db)/billing":           "must be like",
		"mysql://rescue:ab@c/hunter2@db/billing":   "must be like",
		"mysql://db/billing":                       "must be like",
		"mysql://rescue:hunter2@db/billing?tls=no": "takes no options",
	} {
		err := (&Config{Upstream: upstream}).Validate()
		if got := fmt.Sprint(err); (want == "") != (err == nil) || !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%s: %v", upstream, err)
		}
	}
}

// MariaDB 10.11 lacks caching_sha2_password, so this server follows MySQL's description of it.
func TestLoginByCachingSHA2(t *testing.T) {
	const password = "a password that is longer than the nonce"
	key, _ := rsa.GenerateKey(rand.Reader, 2048)
	public, _ := x509.MarshalPKIXPublicKey(&key.PublicKey)
	for _, isCached := range []bool{true, false} {
		near, far := net.Pipe()
		loggedIn := make(chan error, 1)
		go func() {
			loggedIn <- (&authentication{server: &server{stream: newStream(near)}, user: "rescue", password: password}).run(ownLogin("billing", "check"))
		}()
		h := &handshake{stream: newStream(far), nonce: []byte("01234567890123456789")}
		response, _ := h.exchange(h.greeting("8.4.0"))
		asked, plugin, proof, _ := parseLogin(response)
		once := sha256.Sum256([]byte(password))
		stored := sha256.Sum256(once[:])
		mask := sha256.Sum256(slices.Concat(stored[:], h.nonce))
		if asked.database != "billing" || plugin != cachingSHA2 || sha256.Sum256(xor(proof, mask[:])) != stored {
			t.Errorf("it sent %q", response)
		}
		if isCached {
			_ = h.write([]byte{moreAuthPacket, fastAuthPassed})
		} else {
			request, _ := h.exchange([]byte{moreAuthPacket, fullAuthNeeded})
			encrypted, _ := h.exchange(append([]byte{moreAuthPacket}, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: public})...))
			sent, _ := rsa.DecryptOAEP(sha1.New(), nil, key, encrypted, nil)
			if !bytes.Equal(request, []byte{2}) || string(xor(sent, h.nonce)) != password+"\x00" {
				t.Errorf("it sent %q and %q", request, sent)
			}
		}
		_ = h.write([]byte{okPacket, 0, 0, 2, 0, 0, 0})
		if err := <-loggedIn; err != nil {
			t.Error(err)
		}
	}
}

func TestPasswordIsNeverSentInTheClear(t *testing.T) {
	a := &authentication{password: "hunter2", plugin: clearPassword}
	if proof, err := a.proof(); err == nil {
		t.Errorf("it sent %q", proof)
	}
}

// scripted is a peer that has said all that it will.
type scripted struct {
	net.Conn
	said *bytes.Reader
}

func (s scripted) Read(b []byte) (int, error) { return s.said.Read(b) }
func (scripted) Write(b []byte) (int, error)  { return len(b), nil }

func streamOf(said []byte) *stream { return newStream(scripted{said: bytes.NewReader(said)}) }

func packets(payloads ...string) (b []byte) {
	for _, payload := range payloads {
		b = append(appendHeader(b, len(payload), 0), payload...)
	}
	return b
}

func FuzzLogin(f *testing.F) {
	f.Add(packets("\x08\x82\x28\x00"+strings.Repeat("\x00", 28)+"a\x00\x02xxdb\x00other\x00", "scramble", "token\x00"))
	f.Add(packets(string((&handshake{nonce: make([]byte, nonceSize)}).greeting("8")), "\xfemysql_native_password\x00nonce", "\x00\x00\x00\x02\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, said []byte) {
		if asked, _, _ := (&handshake{stream: streamOf(said)}).readLogin(); asked.capabilities&^passedCapabilities != 0 {
			t.Errorf("the client got the capabilities %b", asked.capabilities)
		}
		a := &authentication{server: &server{stream: streamOf(said)}, password: "a"}
		if a.run(login{}) == nil {
			_, _ = a.mode()
		}
	})
}

// Whatever a client sends, what the server gets reads back as the same parameters.
func FuzzParameters(f *testing.F) {
	f.Add(uint8(3), []byte("\x00\x01\x00\x00\x00\x04\x01\x03\x80\xfe\x00\x0c\x00\xff\xff\xff\xff\x02hi"))
	f.Add(uint8(1), []byte("\x01\x01\x00\x00\x00\x00\x01\x0b\x00\x08\x01\x01\x00\x00\x00\x02\x03\x04"))
	f.Fuzz(func(t *testing.T, count uint8, arguments []byte) {
		var first, second sqlrecord.Statement
		sent, err := (&prepared{parameterCount: int(count)}).bind(&cursor{rest: arguments}, &first)
		if err != nil {
			return
		}
		again, err := (&prepared{parameterCount: int(count)}).bind(&cursor{rest: sent[0][5:]}, &second)
		if err != nil || !reflect.DeepEqual(sent, again) || !reflect.DeepEqual(first, second) || len(first.Parameters) != int(count) {
			t.Errorf("%q was sent as %q, which reads as %+v: %v", arguments, sent, second, err)
		}
	})
}

func TestBinaryValuesAreSpelledOut(t *testing.T) {
	for want, c := range map[string]struct {
		kind  parameterType
		value string
	}{
		"-2":                         {parameterType{code: typeShort}, "\xfe\xff"},
		"65534":                      {parameterType{typeShort, true}, "\xfe\xff"},
		"-26:03:04.000000":           {parameterType{code: typeTime}, "\x01\x01\x00\x00\x00\x02\x03\x04"},
		"2027-01-02 00:00:00.000000": {parameterType{code: typeDate}, "\xeb\x07\x01\x02"},
	} {
		if got := c.kind.spell([]byte(c.value)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
