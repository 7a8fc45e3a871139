import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { run } from '../../support/cli.ts';
import { writeFiles } from '../../support/files.ts';
import { scene } from '../../support/scene.ts';

const urlOf = ({ port }) => `http://127.0.0.1:${port}`;

test('warm follows a sitemap index through the named server alone, and reads lists', async () => {
  const urlset =
    '<urlset xmlns:i="x"><url><loc>https://site.test/a.html</loc><i:image><i:loc>/image.png</i:loc></i:image></url><url><loc><![CDATA[https://site.test/b.html]]></loc></url></urlset>';
  const script = (request, response) => {
    if (request.url === '/part.xml.gz') response.end(gzipSync(urlset));
    else response.writeHead(request.url === '/gone.html' ? 404 : 200).end('page');
  };
  const it = await scene({ script });
  writeFiles(it.folder, {
    'index.xml':
      '\n<?xml version="1.0"?><sitemapindex><sitemap><loc>https://site.test/part.xml.gz</loc></sitemap></sitemapindex>',
    'list.txt': '\ufeff/c.html\r\n/c.html\r\n/gone.html\r\nPOST /form.html\r\n',
  });
  const { status, stdout } = await run(['warm', urlOf(it), 'index.xml', 'list.txt'], { cwd: it.folder });
  expect([status, stdout]).toEqual([1, '/gone.html: status 404\nAsked for 4 URLs: 1 failed.\n']);
  expect(await it.infos('/a.html', '/b.html', '/c.html', '/image.png')).toEqual([
    'cached',
    'cached',
    'cached',
    'caching',
  ]);
});
