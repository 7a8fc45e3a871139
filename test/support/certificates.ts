import { generate } from 'selfsigned';
import { folderWith } from './files.ts';

/** A certificate that is its own authority. */
export async function certificateFor(
  name: string,
  { commonName = name, hasAltName = true, notAfterDate = undefined } = {},
) {
  const altNames = [/^[\d.]+$/.test(name) ? { type: 7, ip: name } : { type: 2, value: name }];
  const extensions = [
    { name: 'basicConstraints', cA: true },
    ...(hasAltName ? [{ name: 'subjectAltName', altNames }] : []),
  ];
  const notBeforeDate = new Date(Date.now() - 60_000);
  const pems = await generate([{ name: 'commonName', value: commonName }], {
    keyType: 'ec',
    algorithm: 'sha256',
    extensions,
    notBeforeDate,
    notAfterDate,
  });
  return { cert: pems.cert, key: pems.private };
}

/** Writes PEM texts to files, and returns the setting that names them. */
export function certificateFiles(pems: Record<string, string | undefined>) {
  const given = Object.entries(pems).filter(([, text]) => text !== undefined);
  const folder = folderWith(Object.fromEntries(given));
  return Object.fromEntries(given.map(([name]) => [name, `${folder}/${name}`]));
}
