// Turns what the parser read into a `Request`, with its canonical URL, host, scheme and client.

import { type AddressTest, forwardedClient } from './address.ts';
import { indexOfField } from './field.ts';
import { type HeaderList, listMembers } from './headers.ts';
import type { Peer, Request, RequestContent } from './message.ts';
import type { RequestNotes } from './request-notes.ts';
import { type CanonicalUrl, canonicalize, MAX_URL_BYTES, parseHost, type Refusal, type RequestHost } from './url.ts';

const NO_HOST: RequestHost = { authority: '', name: '', port: undefined };

/** A request as a parser hands it over, before anything has been made of it. */
export interface RawRequest {
  readonly method: string;
  readonly target: string;
  readonly protocol: string;
  readonly headers: HeaderList;
  readonly body: RequestContent | undefined;
  readonly peer: Peer;
  readonly purpose: Request['purpose'];
}

/** Builds the request that all later steps work on, or refuses it. */
export function toRequest(
  rawRequest: RawRequest,
  trusted: AddressTest,
  notes: RequestNotes,
  maxUrlBytes = MAX_URL_BYTES,
): Request | Refusal {
  const { protocol } = rawRequest;
  let { headers } = rawRequest;
  const url = canonicalize(rawRequest.target, maxUrlBytes);
  if ('problem' in url) return url;

  const hostLine = indexOfField(headers.fields, 'host');
  if (indexOfField(headers.fields, 'host', hostLine + 1) >= 0)
    return { status: 400, problem: 'there are two Host headers' };
  if (hostLine < 0 && protocol !== 'HTTP/1.0') return { status: 400, problem: 'there is no Host header' };
  if (url.authority !== undefined) headers = headers.set('Host', url.authority);
  const host = parseHost(headers.get('host') ?? '');
  if ('problem' in host) return host;
  if (host.name === '' && protocol !== 'HTTP/1.0') return { status: 400, problem: 'the Host header is empty' };

  // RFC 9110, 7.6.2. At zero the request must not be forwarded, and we do not answer OPTIONS or TRACE ourselves.
  const hops =
    rawRequest.method === 'OPTIONS' || rawRequest.method === 'TRACE'
      ? Number(/^\d+$/.exec(headers.get('max-forwards') ?? '')?.[0])
      : Number.NaN;
  if (hops === 0) return { status: 501, problem: 'Max-Forwards is 0' };
  if (hops > 0) headers = headers.set('Max-Forwards', `${Math.min(hops, 1000) - 1}`);

  return assemble(rawRequest, url, host, headers, trusted, notes);
}

/** Stands for a refused request in the access logs. Its URL is as it came, so it must never reach a rule or a farm. */
export function toRefusedRequest(rawRequest: RawRequest, trusted: AddressTest, notes: RequestNotes): Request {
  const { target, headers } = rawRequest;
  const [, path = '', query] = /^([^?]*)(?:\?(.*))?$/s.exec(target) ?? [];
  const url = { path, query, target, decodedPath: path, hasEncodedSlash: false, authority: undefined };
  const host = parseHost(headers.get('host') ?? '');
  return assemble(rawRequest, url, 'problem' in host ? NO_HOST : host, headers, trusted, notes);
}

function assemble(
  rawRequest: RawRequest,
  url: CanonicalUrl,
  host: RequestHost,
  headers: HeaderList,
  trusted: AddressTest,
  notes: RequestNotes,
): Request {
  const { peer, protocol } = rawRequest;
  let scheme: Request['scheme'] = peer.tls ? 'https' : 'http';
  let client = peer.address;
  if (peer.trusted) {
    const written = headers.get('x-forwarded-proto');
    const forwarded = written === 'https' ? written : listMembers(written).at(-1);
    if (forwarded === 'http' || forwarded === 'https') scheme = forwarded;
    client = forwardedClient(client, headers.get('x-forwarded-for'), trusted);
  }
  const { method, target: rawTarget, body, purpose } = rawRequest;
  return { method, protocol, rawTarget, url, host, scheme, headers, body, client, peer, purpose, notes };
}
