package ssh

import (
	"encoding/binary"
	"testing"

	gossh "golang.org/x/crypto/ssh"
)

func TestOnlyListedNamesPass(t *testing.T) {
	c := Config{Logins: []string{"root", "svc@corp"}}
	for _, host := range []string{"*.prod.internal", "web-*.lab", "10.0.4.0/24", "Legacy.Internal:2200", "[fd00::/8]:22", "kiosk", "old+2201"} {
		var r Rule
		if err := r.UnmarshalText([]byte(host)); err != nil {
			t.Fatal(host, err)
		}
		c.Hosts = append(c.Hosts, r)
	}
	for want, users := range map[bool][]string{
		true: {
			"root@a.prod.internal", "root@A.b.Prod.Internal.", "svc@corp@web-1.lab", "root@10.0.4.9+22", "root@::ffff:10.0.4.9", "root@[fd00::1]", "root@legacy.internal+2200", "root@kiosk",
			"root@legacy.internal:2200", "root@old:2201", "root@old+2201", "root@[fd00::1]:22", "root@fd00::1+22",
		},
		false: {
			"root@prod.internal", "root@aprod.internal", "root@a.prod.internal.example", "root@a.prod.internal+2200", "root@.prod.internal", "root@*.prod.internal", "root@web-1.x.lab",
			"root@example\x00.prod.internal", "root@example/.prod.internal", "root@\u212aiosk", "root@10.0.4.9.example", "root@010.0.4.9", "root@0x0a.0.4.9", "root@10.0.5.1",
			"root@fd00::1%eth0", "root@legacy.internal", "root@kiosk+0", "root@kiosk:2200", "root@kiosk:22+22", "root@old", "root@kiosk+65558", "Root@kiosk", "root @kiosk", "@kiosk", "kiosk", "",
		},
	} {
		for _, user := range users {
			if (c.Unlisted(user) == nil) != want {
				t.Errorf("%q: want %v", user, want)
			}
		}
	}
	for _, host := range []string{"", "*", "10.0.*", "a b", "host:0", "host:ssh", "root@host", "10.0.4.0/33"} {
		if new(Rule).UnmarshalText([]byte(host)) == nil {
			t.Errorf("%q is taken as a host", host)
		}
	}
}

func TestLogGetsOnlyACommandsProgram(t *testing.T) {
	for command, want := range map[string]string{
		" /usr/bin/mysql -psecret":      "/usr/bin/mysql",
		`A=secret B='a secret' env`:     "env",
		"true; rm -rf /":                "true [and more]",
		"echo $(rm x)":                  "echo [and more]",
		`PASSWORD="$(cat x) secret" id`: "[a shell expression]",
		"PASSWORD=secret":               "[a shell expression]",
		"'secret'":                      "[a shell expression]",
	} {
		if got := actionOf("exec", command).Path; got != want {
			t.Errorf("%q: got %q", command, got)
		}
	}
}

func request(kind byte, fields any) []byte {
	body := append([]byte{kind, 0, 0, 0, 1}, gossh.Marshal(fields)...)
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
}

type opening struct {
	Path              string
	Flags, Attributes uint32
}

func TestRequestThatMayChangeAFileIsAWrite(t *testing.T) {
	for want, b := range map[string][]byte{
		"write a":             request(sftpOpen, opening{"a", 0x11, 0}), // to read, and to truncate
		`remove "a to b"`:     request(sftpRemove, oneText{"a to b"}),
		"request new@example": request(sftpExtended, oneText{"new@example"}),
		"request 21":          request(21, oneText{}),
	} {
		p, _ := nextPacket(b)
		if words, write := p.describe(nil); words != want || !write || p.broken {
			t.Errorf("got %q, %v, want %q", words, write, want)
		}
	}
}

// However the stream is cut, the same packets come out, and none makes the reader panic.
func FuzzRequests(f *testing.F) {
	f.Add(append(request(sftpOpen, opening{"a", 2, 7}), request(sftpExtended, oneText{"copy-data"})...), uint8(9))
	f.Fuzz(func(t *testing.T, stream []byte, cut uint8) {
		want, err := new(framer).whole(stream)
		if err != nil {
			return
		}
		var inTwo framer
		at := min(int(cut), len(stream))
		first, _ := inTwo.whole(stream[:at])
		got := string(first)
		if second, _ := inTwo.whole(stream[at:]); got+string(second) != string(want) {
			t.Fatalf("got %q and %q, want %q", got, second, want)
		}
		for len(want) > 0 {
			p, size := nextPacket(want)
			p.describe(func([]byte) string { return "file" })
			want = want[size:]
		}
	})
}
