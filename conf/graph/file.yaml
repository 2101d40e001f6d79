name: file
directed: null
format: null
header: null
delimiter: null
encoding: null
