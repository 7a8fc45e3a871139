// IP addresses and ranges, and finding the client behind trusted proxies.

import { BlockList, isIP, SocketAddress } from 'node:net';

const HAS_PLAIN_ZONE = /^[^%]*%[\w.:-]+$/;

/** Spells a valid IPv6 address, which has no zone, as a socket does. */
const usualSpelling = (address: string): string => new SocketAddress({ address, family: 'ipv6' }).address;

/** `::ffff:a.b.c.d` is how a dual-stack socket spells `a.b.c.d`. A header may spell that in any way IPv6 allows. */
export function plainAddress(address: string): string {
  if (!/^[0:]+ffff:/i.test(address)) return address;
  const bare = withoutZone(address);
  if (isIP(bare) !== 6) return address;
  const usual = usualSpelling(bare);
  return /^::ffff:\d+\./.test(usual) ? usual.slice('::ffff:'.length) : address;
}

/** An IPv6 address may end in its interface's name. Node refuses some such names, and cuts a long address short. */
function withoutZone(address: string): string {
  return address.replace(/^([^:%]*:[^%]*)%.*/, '$1');
}

/** The address in a text such as one entry of a forwarded-for list, spelt as a socket's peer is. Undefined if it is none. */
export function addressOfHop(hop: string): string | undefined {
  const bare = withoutZone(hop);
  if (!isIP(bare)) return undefined;
  // The result goes into logs and headers, so only a plain interface name is kept.
  const zone = HAS_PLAIN_ZONE.test(hop) ? hop.slice(bare.length) : '';
  return plainAddress((bare.includes(':') ? usualSpelling(bare) : bare) + zone);
}

export const isLoopback = (address: string): boolean => address.startsWith('127.') || address === '::1';

export function hostAndPort(host: string, port: number): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

export type AddressTest = (address: string) => boolean;

const MAPPED_PREFIX_BITS = 96;

function ipv4Number(address: string): number {
  return address.split('.').reduce((number, byte) => number * 256 + Number(byte), 0);
}

/** Takes addresses and CIDR ranges; throws on anything else. An IPv6 range matches no IPv4 address. */
export function addressRanges(ranges: readonly string[]): AddressTest {
  const ipv4: { readonly first: number; readonly count: number }[] = [];
  // Only for IPv6: a BlockList finds an IPv4 address inside any IPv6 range that covers ::ffff:0:0/96, such as ::1/64.
  let ipv6: BlockList | undefined;
  for (const range of ranges) {
    const [, zoned = '', written] = /^([^/]*)(?:\/(\d+))?$/.exec(range) ?? [];
    const address = HAS_PLAIN_ZONE.test(zoned) ? withoutZone(zoned) : zoned;
    const width = isIP(address) === 6 ? 128 : 32;
    const bits = Number(written ?? width);
    if (!isIP(address) || bits > width) throw new Error(`"${range}" is not an address or a CIDR range`);
    const plain = bits >= MAPPED_PREFIX_BITS ? plainAddress(address) : address;
    const count = 2 ** (width - bits);
    if (isIP(plain) === 6) {
      ipv6 ??= new BlockList();
      ipv6.addSubnet(address, bits, 'ipv6');
    } else ipv4.push({ first: Math.floor(ipv4Number(plain) / count) * count, count });
  }
  if (ranges.length === 0) return () => false;
  return (written) => {
    const address = plainAddress(withoutZone(written));
    const family = isIP(address);
    if (family !== 4) return family === 6 && (ipv6?.check(address, 'ipv6') ?? false);
    const number = ipv4Number(address);
    return ipv4.some(({ first, count }) => number >= first && number < first + count);
  };
}

/** Walks a forwarded-for list from the right for as long as the sender is trusted: the rest is the visitor's claim. */
export function forwardedClient(peer: string, forwardedFor: string | undefined, trusted: AddressTest): string {
  let client = peer;
  const hops = forwardedFor?.split(',') ?? [];
  while (hops.length > 0 && trusted(client)) {
    const hop = (hops.pop() ?? '').trim().replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2');
    // An unreadable hop must not pass for the proxy itself, which may be allowed more than a visitor.
    client = addressOfHop(hop) ?? 'unknown';
  }
  return client;
}

/** What `localhost` stands for in a configuration, where no name is looked up. */
export const LOCALHOST: readonly string[] = ['127.0.0.1', '::1'];
