package web

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
)

const maxBody = 256 << 10

// Decode fills in from the body of a POST, or from the query of any other request.
func Decode[In any](w http.ResponseWriter, r *http.Request, in *In) error {
	if r.Method != http.MethodPost {
		return decodeQuery(r.URL.RawQuery, reflect.ValueOf(in).Elem())
	}
	tooLarge := refusal.New(refusal.TooLarge, "the body must be at most 256 KiB")
	if r.ContentLength > maxBody {
		return tooLarge
	}
	body, err := io.ReadAll(text.Decode(http.MaxBytesReader(w, r.Body, maxBody)))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return tooLarge
	}
	if err != nil {
		return refusal.New(refusal.Malformed, "the body could not be read to its end")
	}
	if len(bytes.TrimSpace(body)) == 0 {
		return nil
	}
	return explainJSON(json.Unmarshal(body, in, json.RejectUnknownMembers(true)))
}

// explainJSON names the field at fault, and never quotes a value, which may be a password.
func explainJSON(err error) error {
	if semantic, ok := errors.AsType[*json.SemanticError](err); ok {
		switch field := fieldName(semantic.JSONPointer); {
		case field == "":
			return refusal.New(refusal.Malformed, "the body must be a JSON object")
		case errors.Is(err, json.ErrUnknownName):
			return refusal.Field(field, "is not a field of this call; check its spelling")
		default:
			return refusal.Field(field, "must be %s", kindName(semantic.GoType))
		}
	}
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		where := "at byte " + strconv.FormatInt(syntax.ByteOffset, 10)
		if field := fieldName(syntax.JSONPointer); field != "" {
			where += ", in " + field
		}
		return refusal.New(refusal.Malformed, "the body is not valid JSON in UTF-8 %s: %v", where, syntax.Err)
	}
	return err
}

func fieldName(p jsontext.Pointer) string {
	return text.Line(strings.ReplaceAll(strings.TrimPrefix(string(p), "/"), "/", "."), 80)
}

func kindName(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Int, reflect.Float64:
		return "a whole number, without quotes and within its limits"
	case reflect.Slice:
		return "a list"
	default:
		return "an object"
	}
}

// decodeQuery fills the fields tagged `query`. An unknown name is refused, since a misspelt
// filter would otherwise pass for a result. An empty value counts as none, as a form sends it.
func decodeQuery(raw string, v reflect.Value) error {
	query, err := url.ParseQuery(raw)
	if err != nil {
		return refusal.New(refusal.Malformed, "the query is not valid: %v", err)
	}
	for field, target := range v.Fields() {
		name := field.Tag.Get("query")
		if len(query[name]) > 1 {
			return refusal.Field(name, "is given more than once")
		}
		value, err := text.Tidy(query.Get(name))
		if err == nil && value != "" {
			err = setQuery(target, value)
		}
		if err != nil {
			return refusal.Field(name, "%v", err)
		}
		query.Del(name)
	}
	for name := range query {
		return refusal.Field(text.Line(name, 80), "is not a parameter of this call; check its spelling")
	}
	return nil
}

func setQuery(target reflect.Value, value string) (err error) {
	switch p := target.Addr().Interface().(type) {
	case *string:
		if *p = value; len(value) > 2<<10 {
			return errors.New("is longer than 2 KiB")
		}
	case *bool:
		if *p, err = strconv.ParseBool(value); err != nil {
			return errors.New("must be true or false")
		}
	case **int:
		*p = new(int)
		if **p, err = strconv.Atoi(value); err != nil {
			return errors.New("must be a whole number")
		}
	case *time.Time:
		*p, err = text.ParseTime(value, time.UTC)
	default:
		return errors.New("has a type that this server cannot read")
	}
	return err
}
