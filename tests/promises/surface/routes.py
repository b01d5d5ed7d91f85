"""Facts about an OpenAPI description. Fields go by their paths, so schemas may be renamed."""

import json

from tests.promises.surface.facts import CHOICE, MAY_BE, REQUIRES, Fact, about


def route_facts(description):
    schemas = description.get("components", {}).get("schemas", {})
    for path, operations in description["paths"].items():
        for method, operation in operations.items():
            route = f"http {path} {method.upper()}"
            yield Fact(route)
            yield from _request_facts(route, operation, _Walk(schemas, is_request=True))
            yield from _response_facts(route, operation, _Walk(schemas, is_request=False))


def _request_facts(route, operation, walk):
    for parameter in operation.get("parameters", []):
        name = f"{parameter['in']} {parameter['name']}"
        if parameter.get("required"):
            yield Fact(route, f"{REQUIRES} {name}")
        yield from walk.facts(f"{route} {name}", parameter["schema"])
    body = operation.get("requestBody", {})
    if body.get("required"):
        yield Fact(route, f"{REQUIRES} a body")
    for media_type, content in body.get("content", {}).items():
        yield Fact(route, f"takes {media_type}")
        yield from walk.facts(f"{route} body", content.get("schema", {}))


def _response_facts(route, operation, walk):
    for status, response in operation["responses"].items():
        if succeeds := status.startswith("2"):
            yield Fact(route, f"answers {status}")
        subject = f"{route} answer" if succeeds else f"http error {status}"  # routes share errors
        for content in response.get("content", {}).values():
            yield from walk.facts(subject, content.get("schema", {}))


class _Walk:
    """A request may come to take more and require less. With an answer it is the reverse."""

    def __init__(self, schemas, is_request):
        self._schemas = schemas
        self._is_request = is_request

    def facts(self, subject, schema, within=()):
        yield Fact(subject)
        if (reference := schema.get("$ref")) and reference not in within:
            named = self._schemas[reference.rpartition("/")[-1]]
            yield from self.facts(subject, named, (*within, reference))
        yield from about(subject, *self._claims(schema))
        if "properties" not in schema:  # beside properties, branches are rules on those
            for keyword in ("anyOf", "oneOf", "allOf"):
                for branch in schema.get(keyword, []):
                    yield from self.facts(subject, branch, within)
        for name, field in schema.get("properties", {}).items():
            yield from self.facts(f"{subject}.{name}", field, within)
        for name in schema.get("required", []):
            if self._is_request:
                yield Fact(subject, f"{REQUIRES} {name}")
            else:
                yield Fact(f"{subject}.{name}", "always")
        for keyword, suffix in (("items", "[]"), ("additionalProperties", ".*")):
            if isinstance(schema.get(keyword), dict):
                yield from self.facts(subject + suffix, schema[keyword], within)

    def _claims(self, schema):
        if "type" in schema:
            yield f"{'takes' if self._is_request else MAY_BE} {schema['type']}"
        for value in [schema["const"]] if "const" in schema else schema.get("enum", []):
            yield f"{CHOICE} {value}"
        if self._is_request and schema.get("default") is not None:
            yield f"default {json.dumps(schema['default'])}"
