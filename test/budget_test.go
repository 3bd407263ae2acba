package test

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

// stallRequests opens 250 HTTP/2 streams with no token, a 120 KiB cookie and a window of 0. It counts those that are reset.
func stallRequests(t testing.TB, gate *harness.WebTarget) (resets func() int) {
	secure := gate.TLS()
	secure.NextProtos = []string{"h2"}
	conn := must(tls.Dial("tcp", gate.Address(), secure))(t)
	t.Cleanup(func() { conn.Close() })
	must(io.WriteString(conn, http2.ClientPreface))(t)
	framer, seen := http2.NewFramer(conn, conn), new(harness.Logs)
	check(t, framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize}))
	go func() {
		for frame, err := framer.ReadFrame(); err == nil; frame, err = framer.ReadFrame() {
			if frame.Header().Type == http2.FrameRSTStream {
				fmt.Fprint(seen, ".")
			}
		}
	}()
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for id := uint32(1); id < 500; id += 2 {
		block.Reset()
		for _, field := range [][2]string{{":method", "GET"}, {":scheme", "https"}, {":authority", gate.Address()}, {":path", "/"}} {
			check(t, encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]}))
		}
		for range 40 { // the table makes all but the first a single byte
			check(t, encoder.WriteField(hpack.HeaderField{Name: "cookie", Value: "a=" + strings.Repeat("x", 3000)}))
		}
		check(t, framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block.Bytes(), EndStream: true, EndHeaders: true}))
	}
	return seen.Len
}

// stallStatement sends all but the last byte of a 19 MiB statement.
func stallStatement(conn *pgx.Conn) error {
	const size = 19 << 20
	_, err := conn.PgConn().Conn().Write(append(binary.BigEndian.AppendUint32([]byte{'Q'}, size+4), bytes.Repeat([]byte(" "), size-1)...))
	return err
}

func idleConnections(t testing.TB, w *harness.World, n int) {
	for range n {
		conn := must(net.Dial("tcp", strings.TrimPrefix(w.URL, "http://")))(t)
		t.Cleanup(func() { conn.Close() })
	}
}

// limitDescriptors applies to the processes that the world spawns from now on.
func limitDescriptors(t testing.TB, w *harness.World, n int) {
	w.Program = harness.File(t, fmt.Sprintf("#!/bin/sh\nulimit -n %d\nexec %q \"$@\"\n", n, harness.Binary(t)))
	check(t, os.Chmod(w.Program, 0o700))
}

func TestRequestsWithNoTokenHoldOnlyTheirShare(t *testing.T) {
	a := newApplication(t, true, "", options{})
	first, second := stallRequests(t, a.gate), stallRequests(t, a.gate)
	const fit = budget.UnauthenticatedRequestBytes / (120 << 10)
	eventually(t, func() error { return errIf(first()+second() < 500-fit, "only %d were reset", first()+second()) })
	equal(t, a.gate.Send("POST", "/flags", a.token(), "").Status, 200)
}

func TestLargeStatementsWaitForTheirGrantsShare(t *testing.T) {
	r := startRelayed(t, options{})
	hogs := []*pgx.Conn{r.open(), r.open()}
	for _, conn := range hogs {
		check(t, stallStatement(conn))
	}
	conn, large := r.open(), "SELECT 1 --"+strings.Repeat("x", 11<<20)
	equal(t, valueOf(t, conn, "SELECT 'small'"), "small")
	wantPgError(t, sql(conn, large), "54000", "48 MiB of one grant's")

	answered := make(chan error)
	go func() { answered <- sql(conn, large) }()
	hogs[0].PgConn().Conn().Close()
	check(t, <-answered)
}

func TestIdleConnectionsLeaveDescriptorsForARevoke(t *testing.T) {
	w := startAlone(t, options{Manual: true})
	limitDescriptors(t, w, 1024)
	w.Spawn(events.Roles()...)
	admin := w.Admin(alice)
	access := admin.Granted()
	release := make(chan struct{})
	w.Postmark.Fail(standin.Hold(release))
	held := admin.Hold(ask)
	admin.AwaitStatus(held.ID, "pending")
	idleConnections(t, w, 1100)
	http.DefaultClient.CloseIdleConnections()
	eventually(t, func() error { return errOf(admin.Revoke(t.Context(), access.SessionID, "not expected")) })
	close(release)
	must(held.Answer())(t)
	lacks(t, w.Logs.String(), "too many open files")
}

func TestWatchesOfOneGrantLeaveDescriptorsForItsRevoke(t *testing.T) {
	w := startAlone(t, options{Manual: true})
	limitDescriptors(t, w, 256)
	w.Spawn(events.Roles()...)
	admin := w.Admin(alice)
	access := admin.Granted()
	for range 275 {
		conn := must(net.Dial("tcp", strings.TrimPrefix(w.URL, "http://")))(t)
		defer conn.Close()
		fmt.Fprintf(conn, "GET /v1/watch HTTP/1.1\r\nHost: localhost\r\n%s: %s\r\n\r\n", client.TokenHeader, access.Token)
		check(t, w.Use(access.Token).Err()) // by now the watch has authenticated
	}
	http.DefaultClient.CloseIdleConnections()
	must(admin.Revoke(t.Context(), access.SessionID, "not expected"))(t)
	lacks(t, w.Logs.String(), "too many open files")
}

func TestPreparedStatementsCountOnlyWhileTheyAreKept(t *testing.T) {
	r := startRelayed(t, options{})
	conn, large := r.open(), "SELECT 1 --"+strings.Repeat("x", 13<<20)
	for i, drop := range []string{"DEALLOCATE s0", "DEALLOCATE PREPARE s1", "DEALLOCATE ALL", "DISCARD ALL"} {
		must(conn.PgConn().Prepare(t.Context(), fmt.Sprint("s", i), large, nil))(t)
		check(t, sql(conn, drop))
	}
	for _, conn := range []*pgx.Conn{conn, conn, r.open()} {
		check(t, conn.PgConn().ExecParams(t.Context(), large, nil, nil, nil, nil).Read().Err)
	}

	var err error
	for i, types := 0, slices.Repeat([]uint32{23}, 65535); i < 100 && err == nil; i++ {
		_, err = conn.PgConn().Prepare(t.Context(), fmt.Sprint("t", i), "SELECT 1", types)
	}
	wantPgError(t, err, "54000", "memory quota")
	check(t, conn.PgConn().ExecParams(t.Context(), "COMMIT", nil, nil, nil, nil).Read().Err)
}

func TestAFailedDeallocationKeepsPasswordsOutOfTheRecording(t *testing.T) {
	r := startRelayed(t, options{})
	conn := r.open()
	check(t, sql(conn, "CREATE TABLE users (password text)"))
	must(conn.PgConn().Prepare(t.Context(), "s", "UPDATE users SET password = $1", nil))(t)
	wantPgError(t, sql(conn, "BEGIN; DISCARD ALL"), "25001")
	check(t, sql(conn, "ROLLBACK"))
	check(t, conn.PgConn().ExecPrepared(t.Context(), "s", [][]byte{[]byte("hunter2")}, nil, nil).Read().Err)
	check(t, conn.Close(t.Context()))
	recorded := fmt.Sprint(r.admin.Recorded(r.SessionID))
	contains(t, recorded, "password removed")
	lacks(t, recorded, "hunter2")
}

func TestAReaderThatStallsInALongLineGivesWayToTheNext(t *testing.T) {
	r := startRelayed(t, options{})
	recording := recordLargeStatement(t, r, 16<<20)
	id := recording[len(recording)-26:]
	stalled := must(r.admin.OpenRecording(t.Context(), r.SessionID, id))(t)
	defer stalled.Close()
	must(io.CopyN(io.Discard, stalled, 100<<10))(t)
	eventually(t, func() error {
		next, err := r.admin.OpenRecording(t.Context(), r.SessionID, id)
		if err != nil {
			return err
		}
		defer next.Close()
		return errOf(io.Copy(io.Discard, next))
	})
}

func recordLargeStatement(t testing.TB, r relayed, size int) (recording string) {
	conn := r.open()
	check(t, sql(conn, "SELECT 1 --"+strings.Repeat("x", size)))
	check(t, conn.Close(t.Context()))
	r.admin.Recorded(r.SessionID)
	return "/" + r.SessionID + "/recordings/" + must(r.admin.Recordings(t.Context(), r.SessionID))(t)[0].ID
}

func TestAStalledReaderDoesNotKeepAStoppingServerAlive(t *testing.T) {
	t.Parallel()
	r := newRelayed(t, harness.NewTarget(t, ""), options{Manual: true})
	service := r.Spawn(events.Roles()...)
	r.grant()
	recording := recordLargeStatement(t, r, 16<<20)
	page := r.admin.Send("GET", "/sessions"+recording+"?statement=1", "").Body
	contains(t, page, "This is the first 1 MiB")
	equal(t, len(page) < 2<<20, true)

	content := must(r.admin.OpenRecording(t.Context(), r.SessionID, recording[len(recording)-26:]))(t)
	defer content.Close()
	check(t, service.Cmd.Process.Signal(syscall.SIGTERM))
	check(t, service.Cmd.Wait()) // it would give up after 35 s, with an error
	equal(t, errOf(io.Copy(io.Discard, content)) != nil, true)
}

// BenchmarkHostileClients has all of them at once, against a process with 1,024 file descriptors.
func BenchmarkHostileClients(b *testing.B) {
	web := harness.NewWebTarget(b, true)
	r := newRelayed(b, harness.NewTarget(b, ""), options{Manual: true, OwnNATS: true, Unchecked: true, Sections: web.Settings("admin", "http", `upstream = "http://127.0.0.1:1"`)})
	limitDescriptors(b, r.World, 1024)
	service := r.Spawn(events.Roles()...)
	r.grant()
	page := "/sessions" + recordLargeStatement(b, r, 16<<20) + "?statement=1"
	service.Kill() // so that the peak is not that of making the recording
	service = r.Spawn(events.Roles()...)
	other := r.admin.Granted()

	var load sync.WaitGroup
	for range 16 {
		conn := r.open()
		go stallStatement(conn) //nolint:errcheck // most of them never get that far
	}
	idleConnections(b, r.World, 1100)
	for range 8 {
		stallRequests(b, web)
	}
	shown := new(harness.Logs)
	for range 24 {
		load.Go(func() {
			if r.admin.Send("GET", page, "").Status == http.StatusOK {
				fmt.Fprint(shown, ".")
			}
		})
	}
	eventually(b, shown.Has(".."))
	took := timed(func() { must(r.admin.Revoke(b.Context(), other.SessionID, "not expected"))(b) })
	load.Wait()
	report(b, "revoke/1s", took, time.Second)
	report(b, "peak/512MiB", memory(b, service.Cmd.Process, "VmHWM"), 512*mebibyte)
	report(b, "pages-shown/asked", float64(shown.Len()), 24)
}
