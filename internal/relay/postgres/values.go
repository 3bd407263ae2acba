package postgres

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

func (st *statement) setParameters(values [][]byte, formats []int16, types []uint32) {
	r := &st.record
	r.Parameters = make([]client.Parameter, 0, len(values))
	for i, value := range values {
		isBinary := len(formats) > 0 && formats[min(i, len(formats)-1)] != 0
		_, isSecret := slices.BinarySearch(st.SecretParameters, i+1)
		switch {
		case value == nil:
			r.Parameters = append(r.Parameters, client.Parameter{Null: true})
		case isSecret:
			r.AddPassword()
		case isBinary && i < len(types) && readBinary(value, types[i]) != "":
			r.Parameters = append(r.Parameters, client.Parameter{Text: readBinary(value, types[i]), Raw: value})
		case isBinary && (!utf8.Valid(value) || slices.Contains(value, 0)):
			r.Parameters = append(r.Parameters, client.Parameter{Raw: value})
		default:
			r.AddText(value, isBinary)
		}
	}
}

// readBinary spells out the usual fixed types for the reviewer, or returns "".
func readBinary(b []byte, oid uint32) string {
	const postgresEpoch = 946_684_800 // 2000-01-01
	wire := binary.BigEndian
	switch {
	case oid == pgtype.BoolOID && len(b) == 1:
		return strconv.FormatBool(b[0] != 0)
	case oid == pgtype.Int2OID && len(b) == 2:
		return fmt.Sprint(int16(wire.Uint16(b)))
	case oid == pgtype.Int4OID && len(b) == 4:
		return fmt.Sprint(int32(wire.Uint32(b)))
	case oid == pgtype.Int8OID && len(b) == 8:
		return fmt.Sprint(int64(wire.Uint64(b)))
	case oid == pgtype.Float8OID && len(b) == 8:
		return fmt.Sprint(math.Float64frombits(wire.Uint64(b)))
	case oid == pgtype.UUIDOID && len(b) == 16:
		return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
	case (oid == pgtype.TimestampOID || oid == pgtype.TimestamptzOID) && len(b) == 8:
		micros := int64(wire.Uint64(b))
		return time.Unix(postgresEpoch+micros/1e6, micros%1e6*1000).UTC().Format(time.RFC3339Nano)
	}
	return ""
}

// isPlain reports whether an encoding is UTF-8, or has one byte a character.
func isPlain(encoding string) bool {
	return slices.ContainsFunc([]string{"UTF8", "SQL_ASCII", "LATIN", "ISO_8859", "WIN", "KOI8"}, func(family string) bool { return strings.HasPrefix(encoding, family) })
}

// webNames has the encodings that the web does not know by Postgres's name, with its underscores as dashes.
var webNames = map[string]string{
	"LATIN6": "iso-8859-10", "LATIN7": "iso-8859-13", "LATIN8": "iso-8859-14", "LATIN9": "iso-8859-15", "LATIN10": "iso-8859-16", "WIN866": "ibm866",
	"KOI8R": "koi8-r", "KOI8U": "koi8-u", "UHC": "euc-kr", "EUC_CN": "gbk", "SHIFT_JIS_2004": "sjis", "EUC_JIS_2004": "euc-jp",
}

var toWebName = strings.NewReplacer("WIN", "windows-", "_", "-")

func encodingNamed(name string) sqlrecord.Encoding {
	if name == "UTF8" {
		return sqlrecord.Encoding{Name: name}
	}
	return sqlrecord.Encoding{Name: name, WebName: cmp.Or(webNames[name], toWebName.Replace(name))}
}
