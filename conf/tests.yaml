# Run these with: dispatchd test dispatcher.any tests.yaml
- name: a page is served and cached
  url: /content/site/en.html
  expect: { status: 200, cacheable: true }

- name: a campaign parameter does not bypass the cache
  url: /content/site/en.html?utm_source=mail
  expect: { cacheable: true }

- name: a signed-in visitor's page is not cached
  url: /content/site/en.html
  headers: { Cookie: login-token=x }
  expect: { status: 200, cacheable: false }

- name: the console is closed
  url: /system/console
  expect: { status: 404, blocked: true }

- name: content cannot be dumped
  url: /content/site/en.infinity.json
  expect: { status: 404, blocked: true }
