import { type AddressTest, forwardedClient } from './address.ts';
import { indexOfField } from './field.ts';
import { type HeaderList, listMembers } from './headers.ts';
import type { Journal } from './journal.ts';
import type { Peer, Request, RequestContent } from './message.ts';
import { canonicalize, MAX_URL_BYTES, parseHost, type Refusal } from './url.ts';

/** A request as a parser hands it over, before anything has been made of it. */
export interface Arrival {
  readonly method: string;
  readonly target: string;
  readonly protocol: string;
  readonly headers: HeaderList;
  readonly body: RequestContent | undefined;
  readonly peer: Peer;
  readonly purpose: Request['purpose'];
}

/** Gives an arrival its canonical URL, host, scheme and client, or refuses it. Every request starts here. */
export function admit(
  arrival: Arrival,
  trusted: AddressTest,
  journal: Journal,
  mostUrlBytes = MAX_URL_BYTES,
): Request | Refusal {
  const { peer, protocol } = arrival;
  let { headers } = arrival;
  const url = canonicalize(arrival.target, mostUrlBytes);
  if ('problem' in url) return url;

  const hostLine = indexOfField(headers.fields, 'host');
  if (indexOfField(headers.fields, 'host', hostLine + 1) >= 0)
    return { status: 400, problem: 'there are two Host headers' };
  if (hostLine < 0 && protocol !== 'HTTP/1.0') return { status: 400, problem: 'there is no Host header' };
  if (url.authority !== undefined) headers = headers.set('Host', url.authority);
  const host = parseHost(headers.get('host') ?? '');
  if ('problem' in host) return host;

  // RFC 9110, 7.6.2. At zero the request is for us, and we have nothing to say to it.
  const hops =
    arrival.method === 'OPTIONS' || arrival.method === 'TRACE'
      ? Number(/^\d+$/.exec(headers.get('max-forwards') ?? '')?.[0])
      : Number.NaN;
  if (hops === 0) return { status: 501, problem: 'Max-Forwards is 0' };
  if (hops > 0) headers = headers.set('Max-Forwards', `${Math.min(hops, 1000) - 1}`);

  let scheme: Request['scheme'] = peer.tls ? 'https' : 'http';
  let client = peer.address;
  if (peer.trusted) {
    const written = headers.get('x-forwarded-proto');
    const forwarded = written === 'https' ? written : listMembers(written).at(-1);
    if (forwarded === 'http' || forwarded === 'https') scheme = forwarded;
    client = forwardedClient(client, headers.get('x-forwarded-for'), trusted);
  }
  const { method, target: rawTarget, body, purpose } = arrival;
  return { method, protocol, rawTarget, url, host, scheme, headers, body, client, peer, purpose, journal };
}
