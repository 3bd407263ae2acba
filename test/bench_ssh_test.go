package test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// benchFleet runs every role in the real program. It also returns a config for ssh, with the host as "direct", and as "jumped" by way of its own sshd.
func benchFleet(b *testing.B) (f fleet, service *harness.Process, config string) {
	f = newFleet(b, harness.Accounts(b)[0], options{Manual: true, OwnNATS: true, PostgresURL: harness.Database(b), Unchecked: true, Policy: opsWatch}, "")
	service = f.Spawn(events.Roles()...)
	f.grant()
	key := filepath.Join(b.TempDir(), "key")
	for _, args := range [][]string{{"-t", "ed25519", "-N", "", "-f", key}, {"-s", filepath.Join(string(f.KeysDir()), "ssh-fleet-ca"), "-I", "bench", "-n", f.host.Login, key + ".pub"}} {
		harness.Finish(b, harness.CommandOf(b, "ssh-keygen", args...)).Want(b, 0)
	}
	return f, service, harness.File(b, fmt.Sprintf("HostName 127.0.0.1\nPort %d\nUser %s\nIdentityFile %s\nUserKnownHostsFile %s\nHost jumped\nProxyJump direct\n",
		f.host.Port, f.host.Login, key, f.host.KnownHosts))
}

// echoOf returns what measures the median time from a key to its echo.
func echoOf(b *testing.B, cmd *exec.Cmd) func() time.Duration {
	cmd.Args = append(cmd.Args, "stty -icanon; printf '>'; exec cat >/dev/null")
	keys, screen, one := must(cmd.StdinPipe())(b), must(cmd.StdoutPipe())(b), []byte{0}
	check(b, cmd.Start())
	for one[0] != '>' {
		must(screen.Read(one))(b)
	}
	return func() time.Duration {
		return medianOf(300, func() {
			must(keys.Write(one))(b)
			must(screen.Read(one))(b)
		})
	}
}

func BenchmarkSSHEcho(b *testing.B) {
	f, _, config := benchFleet(b)
	direct, relayed := echoOf(b, harness.CommandOf(b, "ssh", "-F", config, "-tt", "direct")), echoOf(b, f.host.Tool(f.Token, "ssh", "-tt", f.remote()))
	added := relayed() - direct()
	log, stray := f.Log(), events.Message{Subject: events.GateSubject("bench", "0"), Body: make([]byte, 500)}
	report(b, "added/append", added, medianOf(2000, func() { must(log.AppendUnguarded(b.Context(), stray))(b) }))

	flood := f.host.Tool(f.admin.Granted().Token, "ssh", "-tt", f.remote(), "yes")
	shown := must(flood.StdoutPipe())(b)
	check(b, flood.Start())
	must(io.CopyN(io.Discard, shown, 1<<20))(b)
	go func() { _, _ = io.Copy(io.Discard, shown) }()
	report(b, "beside-a-flood/100ms", relayed(), 100*time.Millisecond)
}

// Ten people follow one terminal, five times each.
func BenchmarkSSHWatchers(b *testing.B) {
	f, _, _ := benchFleet(b)
	echo := echoOf(b, f.host.Tool(f.Token, "ssh", "-tt", f.remote()))
	id := must(f.admin.Recordings(b.Context(), f.SessionID))(b)[0].ID
	typing := func() time.Duration { return median([]time.Duration{echo(), echo(), echo(), echo(), echo()}) }
	alone := typing()
	for i := range 50 {
		following(b, f.User(fmt.Sprint("watcher-", i%10), "watchers"), f.SessionID, id)
	}
	echo() // while they catch up
	report(b, "watched/alone", typing(), alone)

	shell := f.begin("-tt", f.remote())
	shell.Type("echo $((6 * 7))", "42")
	seen := bufio.NewScanner(must(f.admin.FollowRecording(b.Context(), f.SessionID, must(f.admin.Recordings(b.Context(), f.SessionID))(b)[1].ID, time.Time{}))(b))
	var slowest time.Duration
	for i := range 20 {
		slowest = max(slowest, timed(func() {
			shell.Type(fmt.Sprintf("echo shown-$((%d))", i))
			for seen.Scan() && !strings.Contains(seen.Text(), fmt.Sprint("shown-", i)) {
				continue
			}
			check(b, seen.Err())
		}))
	}
	report(b, "delay/500ms", slowest, 500*time.Millisecond)
}

func BenchmarkSSHFile(b *testing.B) {
	f, service, config := benchFleet(b)
	there := f.host.Path("large")
	check(b, errors.Join(os.WriteFile(there, nil, 0o644), os.Truncate(there, 1<<30)))
	before := memory(b, service.Cmd.Process, "VmHWM")
	for name, command := range map[string]string{"get": "get " + there, "put": "put " + there + " " + f.host.Path("copy")} {
		transfer := func(cmd *exec.Cmd) time.Duration {
			cmd.Stdin = strings.NewReader(command)
			defer os.Remove(filepath.Join(cmd.Dir, "large"))
			defer os.Remove(f.host.Path("copy"))
			return timed(func() { harness.Finish(b, cmd).Want(b, 0) })
		}
		jumped := transfer(harness.CommandOf(b, "sftp", "-F", config, "-b", "-", "jumped"))
		report(b, name+"-relay/jump", jumped, transfer(f.host.Tool(f.Token, "sftp", "-o", "BatchMode=no", "-b", "-", f.remote())))
	}
	report(b, "more-memory/64MiB", memory(b, service.Cmd.Process, "VmHWM")-before, 64*mebibyte)
}

// `yes` makes the largest recording that a grant may. It is then shown from its start and near its end, searched, and downloaded.
func BenchmarkSSHLargestRecording(b *testing.B) {
	b.Run("plain", func(b *testing.B) { benchLargestRecording(b, "yes") })
	b.Run("coloured", func(b *testing.B) {
		benchLargestRecording(b, `yes "$(printf '\033[32m2027-01-01 INFO\033[0m the request was answered in \033[1m12 ms\033[0m')"`)
	})
}

func benchLargestRecording(b *testing.B, command string) {
	f, service, _ := benchFleet(b)
	before, flood := memory(b, service.Cmd.Process, "VmHWM"), f.host.Tool(f.Token, "ssh", "-tt", f.remote(), command)
	lasted := timed(func() { equal(b, flood.Run() != nil, true) })
	report(b, "flood-memory/256MiB", memory(b, service.Cmd.Process, "VmHWM")-before, 256*mebibyte)
	id := must(f.admin.Recordings(b.Context(), f.SessionID))(b)[0].ID
	timePage := func(query, want string) time.Duration {
		return timed(func() {
			contains(b, f.admin.Send("GET", "/sessions/"+f.SessionID+"/recordings/"+id+query, "").Body, want)
		})
	}
	first, slowest := timePage("", `id="player"`), time.Duration(0)
	for tenth := range 11 {
		slowest = max(slowest, timePage(fmt.Sprint("?at=", lasted.Seconds()*float64(tenth)/10), `id="player"`))
	}
	b.ReportMetric(slowest.Seconds(), "s/page")
	report(b, "slowest/first-page", slowest.Seconds(), first.Seconds())
	b.ReportMetric(timePage("?q=nothing", "<progress").Seconds(), "s/search-step")
	report(b, "size/256MiB", float64(must(io.Copy(io.Discard, must(f.admin.OpenRecording(b.Context(), f.SessionID, id))(b)))(b)), 256*mebibyte)
	report(b, "played-memory/256MiB", memory(b, service.Cmd.Process, "VmHWM")-before, 256*mebibyte)
}
