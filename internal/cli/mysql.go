package cli

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
)

// mysqlPrograms take their settings from a file that --defaults-file names.
var mysqlPrograms = regexp.MustCompile(`^(?:mariadb|mysql)(?:-?(?:dump|admin|check|show|import))?$`)

type mysqlWay struct {
	host, port, authority string
	// program is the client, or whatever command was given. options is the file of settings for it.
	program, options string
}

// findMySQL verifies the gate as a browser would, and writes the settings with which a client does the same.
func findMySQL(ctx context.Context, t client.Target, c Connection, dir string) (way, error) {
	if c.Destination != "" {
		return nil, errors.New("a database target does not use LOGIN@HOST; put a command after --")
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	w := mysqlWay{program: "mariadb", options: filepath.Join(dir, "my.cnf")}
	if c.Command != nil {
		w.program = c.Command[0]
	} else if !isInstalled(w.program) && isInstalled("mysql") {
		w.program = "mysql"
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", t.Address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	w.host, w.port, _ = net.SplitHostPort(t.Address) // it has been dialled
	if err := askMySQLForTLS(conn); err != nil {
		return nil, fmt.Errorf("it does not offer MySQL over TLS: %w", err)
	}
	w.authority, err = verifyGate(ctx, conn, w.host, trust{"SSL_CERT_FILE", os.Getenv("SSL_CERT_FILE")}, dir)
	if err != nil {
		return nil, err
	}
	return w, os.WriteFile(w.options, []byte(w.optionFile(ctx, t.Name)), 0o600)
}

func isInstalled(program string) bool {
	_, err := exec.LookPath(program)
	return err == nil
}

func askMySQLForTLS(conn net.Conn) error {
	const requestSize, protocol41WithTLS = 32, 0x8a01
	var header [4]byte
	if _, err := io.ReadFull(conn, header[:]); err != nil {
		return err
	}
	if _, err := io.CopyN(io.Discard, conn, int64(binary.LittleEndian.Uint16(header[:]))); err != nil { // the greeting
		return err
	}
	request := binary.LittleEndian.AppendUint32([]byte{requestSize, 0, 0, 1}, protocol41WithTLS)
	_, err := conn.Write(append(request, make([]byte, requestSize-4)...))
	return err
}

// optionFile asks the client whose it is, since MariaDB's and Oracle's each reject the other's way to verify a host name.
func (w mysqlWay) optionFile(ctx context.Context, target string) string {
	verify := "loose-ssl-verify-server-cert\nloose-ssl-mode=VERIFY_IDENTITY"
	if w.takesOptionFile() {
		verify = "ssl-mode=VERIFY_IDENTITY"
		if version, _ := exec.CommandContext(ctx, w.program, "--no-defaults", "--version").Output(); bytes.Contains(version, []byte("MariaDB")) { // a missing program is reported later
			verify = "ssl-verify-server-cert"
		}
	}
	// Completing names would put a statement on record for every table.
	return fmt.Sprintf("[client]\nprotocol=TCP\nhost=%s\nport=%s\nuser=breakglass\nssl-ca=%q\n%s\n[mysql]\nskip-auto-rehash\nprompt=%q\n",
		w.host, w.port, w.authority, verify, target+"> ")
}

func (w mysqlWay) takesOptionFile() bool { return mysqlPrograms.MatchString(filepath.Base(w.program)) }

// command keeps the user's own option files from sending the token elsewhere, or weakening the check of the gate.
func (w mysqlWay) command(given []string) []string {
	if given == nil {
		given = []string{w.program}
	}
	if !w.takesOptionFile() {
		return given
	}
	return slices.Insert(slices.Clone(given), 1, "--defaults-file="+w.options)
}

func (w mysqlWay) settings(token string) [][]string {
	return [][]string{{"host", w.host}, {"port", w.port}, {"user", "breakglass"}, {"password", token}, {"TLS", "required, with the host name verified"}, {"CA file", w.authority}}
}

func (w mysqlWay) environment(base []string, token string) []string {
	home := filepath.Dir(w.options) // for the clients that a script starts
	return append(base, "MYSQL_HOST="+w.host, "MYSQL_TCP_PORT="+w.port, "MYSQL_PWD="+token, "MYSQL_HOME="+home, "MARIADB_HOME="+home)
}
