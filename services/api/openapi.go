package api

import (
	"encoding/json"
	"net/http"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"github.com/danielgtaylor/huma/v2"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/web"
)

func newSpec(origin string) *huma.OpenAPI {
	return &huma.OpenAPI{
		OpenAPI: "3.1.0",
		Info: &huma.Info{Title: "breakglass", Version: "1", Description: "Emergency access that nobody can take quietly. " +
			"A call whose body has step_up is made twice: without it, it answers 401 step_up_required with a passkey challenge."},
		Servers:    []*huma.Server{{URL: origin}},
		Components: &huma.Components{Schemas: huma.NewMapRegistry("#/components/schemas/", huma.DefaultSchemaNamer)},
	}
}

var (
	pathParameter = regexp.MustCompile(`\{(\w+)\}`)
	notWord       = regexp.MustCompile(`\W+`)
)

// describe derives a route's entry from the types that its handler really takes and returns.
func describe[In, Out any](spec *huma.OpenAPI, route string, status int, summary string) {
	method, path, _ := strings.Cut(route, " ")
	schemas := spec.Components.Schemas
	content := func(mediaType string, t reflect.Type) map[string]*huma.MediaType {
		return map[string]*huma.MediaType{mediaType: {Schema: schemas.Schema(t, true, t.Name())}}
	}
	success := &huma.Response{Description: http.StatusText(status)}
	switch out := reflect.TypeFor[Out](); {
	case out == reflect.TypeFor[download]():
		success.Content = content(jsonLines, reflect.TypeFor[client.RecordedLine]())
	case out == reflect.TypeFor[updateStream]():
		success.Content = content(eventStream, reflect.TypeFor[client.Update]())
	case status != http.StatusNoContent:
		success.Content = content("application/json", reflect.TypeFor[Out]())
	}
	op := &huma.Operation{
		Method: method, Path: path, Summary: summary, OperationID: strings.Trim(notWord.ReplaceAllString(strings.ToLower(route), "-"), "-"),
		Responses: map[string]*huma.Response{
			strconv.Itoa(status): success,
			"default":            {Description: "A refusal", Content: content("application/problem+json", reflect.TypeFor[client.Problem]())},
		},
	}
	for _, match := range pathParameter.FindAllStringSubmatch(path, -1) {
		op.Parameters = append(op.Parameters, &huma.Param{Name: match[1], In: "path", Required: true, Schema: &huma.Schema{Type: huma.TypeString}})
	}
	if in := reflect.TypeFor[In](); method == http.MethodGet {
		for field := range in.Fields() {
			op.Parameters = append(op.Parameters, &huma.Param{
				Name: field.Tag.Get("query"), In: "query", Description: field.Tag.Get("doc"), Schema: huma.SchemaFromField(schemas, field, field.Name),
			})
		}
	} else if in.NumField() > 0 {
		op.RequestBody = &huma.RequestBody{Required: true, Content: content("application/json", in)}
	}
	spec.AddOperation(op)
}

// serveSpec encodes it only when it is first asked for, since that takes as long as all the rest of a start.
func (a *api) serveSpec() {
	encoded := sync.OnceValues(func() ([]byte, error) { return json.Marshal(a.spec) })
	a.mux.HandleFunc("GET /openapi.json", func(w http.ResponseWriter, _ *http.Request) {
		spec, err := encoded()
		if err != nil {
			http.Error(w, "the description of the API cannot be encoded", http.StatusInternalServerError)
			return
		}
		web.JSON(w, http.StatusOK, json.RawMessage(spec))
	})
}
