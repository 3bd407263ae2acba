package mysql

import (
	"bytes"
	"fmt"
	"math"
	"strconv"
	"unicode/utf8"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// The types of a parameter, apart from those that are sent as a string.
const (
	typeTiny      = 0x01
	typeShort     = 0x02
	typeLong      = 0x03
	typeFloat     = 0x04
	typeDouble    = 0x05
	typeNull      = 0x06
	typeTimestamp = 0x07
	typeLongLong  = 0x08
	typeDate      = 0x0a
	typeTime      = 0x0b
	typeDateTime  = 0x0c
)

type parameterType struct {
	code       byte
	isUnsigned bool
}

var fixedSizes = map[byte]uint64{typeTiny: 1, typeShort: 2, typeLong: 4, typeFloat: 4, typeDouble: 8, typeLongLong: 8}

// isString includes decimals, JSON and blobs.
func (t parameterType) isString() bool {
	const decimal, varchar, firstOfTheRest = 0x00, 0x0f, 0xf5
	return t.code == decimal || t.code == varchar || t.code >= firstOfTheRest
}

// take reads a value. It refuses a type that servers may read in different ways.
func (t parameterType) take(c *cursor) (value []byte, err error) {
	switch size, isFixed := fixedSizes[t.code]; {
	case isFixed:
		value = c.take(size)
	case t.isString(), t.code == typeTimestamp, t.code == typeDate, t.code == typeTime, t.code == typeDateTime:
		if len(c.rest) > 0 && (c.rest[0] == nullOrFile || c.rest[0] == errPacket) { // neither is a length
			return nil, errBadParameters
		}
		value = c.counted()
	default:
		return nil, fmt.Errorf("the gate does not know the type %#02x of a parameter; send it as a string or a BIGINT", t.code)
	}
	if c.isShort {
		return nil, errBadParameters
	}
	return value, nil
}

func (t parameterType) addTo(record *sqlrecord.Statement, value []byte) {
	isBinary := bytes.IndexByte(value, 0) >= 0 || (record.Encoding.Name == "" && !utf8.Valid(value))
	switch {
	case !t.isString():
		record.Parameters = append(record.Parameters, client.Parameter{Text: t.spell(value), Raw: value})
	case isBinary:
		record.Parameters = append(record.Parameters, client.Parameter{Raw: value})
	default:
		record.AddText(value, false)
	}
}

// spell writes a number or a time for the reviewer. The fields that a time leaves out are zero.
func (t parameterType) spell(value []byte) string {
	c := cursor{rest: value}
	clock := func(days uint64) string {
		return fmt.Sprintf("%02d:%02d:%02d.%06d", 24*days+c.fixed(1), c.fixed(1), c.fixed(1), c.fixed(4))
	}
	switch t.code {
	case typeFloat:
		return fmt.Sprint(math.Float32frombits(uint32(c.fixed(4))))
	case typeDouble:
		return fmt.Sprint(math.Float64frombits(c.fixed(8)))
	case typeTime:
		if isNegative := c.fixed(1) != 0; isNegative {
			return "-" + clock(c.fixed(4))
		}
		return clock(c.fixed(4))
	case typeDate, typeDateTime, typeTimestamp:
		return fmt.Sprintf("%04d-%02d-%02d %s", c.fixed(2), c.fixed(1), c.fixed(1), clock(0))
	}
	n, unusedBits := c.fixed(uint64(len(value))), 64-8*len(value)
	if t.isUnsigned {
		return strconv.FormatUint(n, 10)
	}
	return strconv.FormatInt(int64(n)<<unusedBits>>unusedBits, 10)
}
